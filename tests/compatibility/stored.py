"""What the recorded releases were given to store. Changing it would invalidate their recordings."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

RELEASES = Path(__file__).with_name("releases")
ORIGIN = ("127.34.11.1", 8083)
"""Entries belong to their origin's URL, so it is a fixed address on loopback."""
BODIES = {"/small?a=1": b"a small body", "/large": b"0123456789" * 100_000, "/varied": b"bonjour"}
FIELDS = {"Accept-Language": "fr", "Accept-Encoding": "identity"}
STATIONS = ["7", "3", "7"]


class _Site(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(200)
        self.send_header("Cache-Control", "max-age=2000000000")
        self.send_header("Content-Length", str(len(BODIES[self.path])))
        if self.path == "/varied":
            self.send_header("Vary", "Accept-Language")
        self.end_headers()
        self.wfile.write(BODIES[self.path])

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving_site():
    with ThreadingHTTPServer(ORIGIN, _Site) as site:
        site.requests, site.url = 0, "http://{}:{}".format(*ORIGIN)
        threading.Thread(target=site.serve_forever, args=(0.01,)).start()
        try:
            yield site
        finally:
            site.shutdown()
