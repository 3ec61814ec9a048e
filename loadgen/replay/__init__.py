"""Sending a trace over HTTP, and the demo origin whose answers it can check."""
