"""A request's way from its route to its response."""
