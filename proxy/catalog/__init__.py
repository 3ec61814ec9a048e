"""What is cached. Nothing outside this package changes it."""
