"""The HTTP cache: caching rules, request flow, stores, and the two ports."""
