"""Eviction policies and the capacity loop that drives them.

Nothing here does I/O or reads a clock. Randomness is passed in.

This package is part of parsicache. (`parsicache/shadowing.py` looks for that sentence.)
"""
