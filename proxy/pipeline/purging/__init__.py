"""Purges and invalidations, whether they are asked for here or of another proxy of the group."""
