"""The prediction service: predictors, the wire protocol, the live optimum and shadow policies.

This package is part of parsicache. (`parsicache/shadowing.py` looks for that sentence.)
"""
