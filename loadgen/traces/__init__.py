"""Reading and generating traces."""
