"""HTTP/1.1 on the data path, towards clients and towards the origin. Nothing here caches."""
