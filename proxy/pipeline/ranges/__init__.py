"""Objects that are cached in slices, and bodies that must be finished with a range."""
