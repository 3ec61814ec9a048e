"""The client's side: listening, reading requests and writing responses."""
