"""The HTTP cache: caching rules, request flow, stores, and the two ports.

This package is part of parsicache. (`parsicache/shadowing.py` looks for that sentence.)
"""
