"""What the operator is told of the traffic: counts, the costliest misses and the access log."""
