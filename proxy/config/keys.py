"""The fields and cookies that a route makes part of the cache key."""

from hashlib import blake2b

from proxy.config.settings import RouteSettings
from proxy.rules.fields import Fields
from proxy.rules.globs import Globs
from proxy.rules.shaping import split_cookies
from proxy.rules.urls import marked_url
from proxy.rules.vary import variant_of


class Keys:
    def __init__(self, settings: RouteSettings) -> None:
        self.fields = tuple(sorted({name.lower().encode() for name in settings.key_headers}))
        self.cookies = Globs(map(str.encode, settings.key_cookies), ignore_case=True)

    def cookies_of(self, sent: Fields) -> bytes:
        cookies = sent.values.get(b"cookie") if self.cookies else None
        return split_cookies(cookies, self.cookies)[0] if cookies else b""

    def url(self, url: bytes, shaped: Fields, cookies: bytes) -> bytes:
        """Clients choose the values, so the digest is too long for them to find a collision."""
        values = b"%b\r%b" % (variant_of(self.fields, shaped), cookies)
        return marked_url(url, blake2b(values, digest_size=16).hexdigest().encode())
