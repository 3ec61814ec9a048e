"""The origin's side: servers, their health and pools, and one exchange on one connection."""
