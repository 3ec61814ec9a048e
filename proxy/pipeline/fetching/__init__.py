"""Asking the origin, storing its response, and sharing that among the requests that wait."""
