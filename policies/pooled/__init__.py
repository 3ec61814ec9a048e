"""`pooled-query`: the policy, whom it asks, and the ledger that keeps it safe."""
