"""Traces, the simulator, replay over HTTP, the demo origin, and reports."""
