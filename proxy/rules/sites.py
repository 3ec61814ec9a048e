"""A server as a URL names it."""

import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from proxy.rules.spelling import host_name

DEFAULT_PORTS = {b"http": 80, b"https": 443}
_PORT = re.compile(rb"\d{1,5}")


@dataclass(frozen=True, slots=True)
class Site:
    """One server of an origin, or one that a redirect leads to."""

    scheme: bytes
    authority: bytes
    base_path: bytes = b""

    @classmethod
    def of_url(cls, text: str) -> "Site":
        url = urlsplit(text)
        if url.scheme == "unix":
            return cls(b"http", b"localhost")
        return cls(url.scheme.encode(), url.netloc.lower().encode(), url.path.rstrip("/").encode())

    @property
    def root(self) -> bytes:
        """Its URL without a path."""
        return b"%b://%b" % (self.scheme, self.authority)

    @property
    def host_and_port(self) -> tuple[bytes, int]:
        name, port = host_and_port(self.authority)
        return name, port or DEFAULT_PORTS[self.scheme]


def host_and_port(authority: bytes) -> tuple[bytes, int | None]:
    _, colon, port = authority.rpartition(b":")
    return host_name(authority), int(port) if colon and _PORT.fullmatch(port) else None
