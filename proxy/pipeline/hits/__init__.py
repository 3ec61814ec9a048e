"""Finding what the cache has for a request, and answering a plain hit at once."""
