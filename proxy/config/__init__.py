"""What the operator has chosen, and the route that it gives each request."""
