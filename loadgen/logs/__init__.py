"""Reading access logs as servers write them."""
