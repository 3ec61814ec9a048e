"""The caching rules of RFC 9111, as pure functions. The time is always an argument."""
