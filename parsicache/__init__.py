"""An HTTP caching proxy that evicts on a budget of predictions."""
