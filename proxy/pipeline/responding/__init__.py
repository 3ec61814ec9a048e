"""Putting the client's response together."""
