"""The origin's side: the pool of connections, and one exchange on one of them."""
