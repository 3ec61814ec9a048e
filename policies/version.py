"""The release's number. It is in the lowest package, so that every result can record it."""

__version__ = "0.4.0"
"""Raise it after each release: a test holds it above those in `tests/compatibility/releases`."""
