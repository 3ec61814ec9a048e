"""The configuration file: its schema, its reading, and its merging with the options."""
