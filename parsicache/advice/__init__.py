"""`advise`: what the proxy would do with the requests in a log, and what would improve it."""
