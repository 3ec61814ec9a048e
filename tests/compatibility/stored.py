"""What the recorded releases were given to store. Changing it would invalidate their recordings."""

import contextlib
import fcntl
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

RELEASES = Path(__file__).with_name("releases")
ORIGIN = ("127.34.11.1", 8083)
"""Entries belong to their origin's URL, so it is a fixed address on loopback."""
BODIES = {"/small?a=1": b"a small body", "/large": b"0123456789" * 100_000, "/varied": b"bonjour"}
FIELDS = {"Accept-Language": "fr", "Accept-Encoding": "identity"}
STATIONS = ["7", "3", "7"]

SITE_FILE = """
trusted_proxies = ["127.0.0.1"]

[origins.app]
servers = ["http://127.34.11.1:8083"]

[defaults]
preserve_host = true
ignore_query = ["utm_*"]

[[routes]]
path = "/film"
request_headers = { X-Token = "secret" }
"""
"""Releases that read a configuration file also store `SITE_REQUESTS` under this one."""
FILM = b"frame" * 500_000
_VISITOR = FIELDS | {"Host": "www.example.com"}
SITE_REQUESTS = [
    *((target, _VISITOR, body) for target, body in BODIES.items()),
    ("/varied", _VISITOR | {"X-Forwarded-Host": "shop.example.com"}, BODIES["/varied"]),
    ("/film", _VISITOR | {"Range": "bytes=1500000-1500099"}, FILM[1_500_000:1_500_100]),
]
"""A target, its request's fields, and the body that it gets. Each makes one entry."""

PURGED_WHILE_AWAY = "/small?a=1"


def member_of_group(processes, site, redis_url, folder):
    """Start a proxy in a purge group, with its store and its position in `folder`."""
    # The store's URL goes into the name of the position's file, so it must not name the folder.
    options = ("--purge-group", redis_url, "--store", "disk:///proc/self/cwd/store")
    environment = os.environ | {"XDG_STATE_HOME": str(folder / "state")}
    return processes.proxy(site.url, *options, "--store-timeout", "5s", cwd=folder, env=environment)


class _Site(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        if self.path == "/film":
            self._send_part_of_film()
            return
        self.send_response(200)
        self.send_header("Cache-Control", "max-age=2000000000")
        self.send_header("Content-Length", str(len(BODIES[self.path])))
        if self.path == "/varied":
            self.send_header("Vary", "Accept-Language")
        self.end_headers()
        self.wfile.write(BODIES[self.path])

    def _send_part_of_film(self):
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        self.send_response(206)
        self.send_header("Cache-Control", "max-age=2000000000")
        self.send_header("ETag", '"1"')
        self.send_header("Surrogate-Key", "films")
        self.send_header("Content-Range", f"bytes {first}-{last}/{len(FILM)}")
        self.send_header("Content-Length", str(last + 1 - first))
        self.end_headers()
        self.wfile.write(FILM[first : last + 1])

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def _turn_at_the_address():
    """Tests that run side by side cannot all listen on `ORIGIN`."""
    with open(__file__) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def serving_site():
    with _turn_at_the_address(), ThreadingHTTPServer(ORIGIN, _Site) as site:
        site.requests, site.url = 0, "http://{}:{}".format(*ORIGIN)
        threading.Thread(target=site.serve_forever, args=(0.01,)).start()
        try:
            yield site
        finally:
            site.shutdown()
