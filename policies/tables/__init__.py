"""Data structures that the policies share."""
