"""Traces, the simulator, replay over HTTP, the demo origin, and reports.

This package is part of parsicache. (`parsicache/shadowing.py` looks for that sentence.)
"""
