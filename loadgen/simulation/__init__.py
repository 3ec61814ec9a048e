"""Running policies on a trace, with no network."""
