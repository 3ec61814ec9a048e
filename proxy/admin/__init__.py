"""The admin port: purging, metrics and the live page."""
