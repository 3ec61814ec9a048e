"""What follows from a request's summary, worked out once for all the requests that have it.

A summary is itself a block of fields (see `proxy/rules/scanner.py`), so a profile is made by the
very rules that a whole head goes through. It says where a summary leaves out too much to decide.
"""

import msgspec

from proxy.config.route import Route
from proxy.config.router import Router
from proxy.http.heads import Malformed, parse_fields
from proxy.http.message import ending
from proxy.http.requests import Refusal, checked_request
from proxy.rules.compression import takes_compressed
from proxy.rules.fields import Fields
from proxy.rules.forwarding import end_to_end, names_other_fields
from proxy.rules.names import SHOWN_EMPTY, SHOWN_WHOLE, SHOWN_WITHOUT_VALUES, folded, kind_of
from proxy.rules.reasons import Reason
from proxy.rules.reuse import request_directives
from proxy.rules.scanner import Rewrites
from proxy.rules.senders import depends_on_addresses
from proxy.rules.vary import USUAL_SPELLINGS, Names, as_matched, variant_of

MAX_PROFILES, LONGEST_SUMMARY = 512, 1024
MAX_ROUTES, MAX_VARIANTS, LONGEST_VARIANT = 4, 4, 128
"""That are remembered for each profile."""


class RouteProfile(msgspec.Struct):
    """A profile under one route."""

    fields: Fields
    passes: Reason | None
    url_suffix: bytes
    rewrites: Rewrites
    """What becomes of the whole head's fields on their way to the origin."""
    has_longer_key: bool
    """Its URL needs more than `url_suffix`, or its route has credentials of its own."""
    takes_gzip: bool
    variants: dict[Names, bytes | None] = {}

    def variant(self, vary: Names) -> bytes | None:
        """None if it depends on a value that summaries leave out."""
        if vary in self.variants:
            return self.variants[vary]
        variant = variant_of(vary, self.fields) if all(map(self._knows, vary)) else None
        if len(self.variants) < MAX_VARIANTS and len(variant or b"".join(vary)) <= LONGEST_VARIANT:
            self.variants[vary] = variant
        return variant

    def _knows(self, name: bytes) -> bool:
        """A summary has every odd name whole, so it knows what a server may read as `name`."""
        kind = kind_of(name)
        is_absent = kind & (SHOWN_EMPTY | SHOWN_WITHOUT_VALUES) and name not in self.fields.values
        return folded(name) == name and bool(kind & SHOWN_WHOLE or is_absent)


class Profile(dict[Route, RouteProfile]):
    def __init__(
        self, router: Router, version: str, fields: Fields, client: bytes, secure: bool
    ) -> None:
        """`fields` may also be those of a whole head. Raises Refusal or Malformed."""
        head = checked_request(b"GET", b"/", version, fields, 0)
        self.keep_alive, self.ending = head.keep_alive, ending(version, head.keep_alive)
        self.is_plain = head.body is None and not head.websocket
        self.may_fetch = not names_other_fields(fields.values.get(b"connection", b""))
        self._router, self._fields = router, end_to_end(head.fields)
        self.sender = router.sender_of(self._fields, client, secure)
        """Its address is that of the first such request only."""
        self.place = router.routes_for(self.sender.host).place
        self.is_trusted = router.trusted.has(client)
        self.needs_addresses = self.is_trusted and depends_on_addresses(self._fields)

    def __missing__(self, route: Route) -> RouteProfile:
        if len(self) >= MAX_ROUTES:
            self.clear()
        fields, passes = route.shaped_fields(self._fields)
        rewrites = {} if passes else _rewrites(route, self._fields, fields)
        suffix = self._router.url_suffix(self.sender, route)
        has_longer_key = route.keys is not None or b"origin" in fields.values
        has_longer_key |= bool(route.credential_fields or route.check_access)
        offered_codings = self._fields.values.get(b"accept-encoding")
        takes_gzip = takes_compressed(offered_codings, request_directives(fields))
        shaped = RouteProfile(fields, passes, suffix, rewrites, has_longer_key, takes_gzip)
        self[route] = shaped
        return shaped


def _rewrites(route: Route, sent: Fields, shaped: Fields) -> Rewrites:
    """What `shaped_fields` and `as_matched` do to a summary, as changes to any head that has it."""
    kept = as_matched(shaped).values
    rewrites: Rewrites = {**USUAL_SPELLINGS, b"cookie": route.kept_cookies}
    for name in sent.values:
        if name not in kept or kind_of(name) & SHOWN_WHOLE:
            rewrites[name] = kept.get(name)
    return rewrites


ProfileKey = tuple[bytes, str, bool, bool]
"""A summary and an HTTP version; whether they came over TLS, and from a trusted proxy."""


class Profiles(dict[ProfileKey, Profile]):
    """Those that were made under one router. When there are too many, all are forgotten."""

    def __init__(self, router: Router) -> None:
        self._router = router

    def make(self, key: ProfileKey, client: bytes) -> Profile | None:
        """None for a request that has a body, or is to be refused."""
        summary, version, secure, _ = key
        try:
            fields = parse_fields(summary + b"\r\n")
            profile = Profile(self._router, version, fields, client, secure)
        except (Refusal, Malformed):
            return None
        if not profile.is_plain:
            return None
        if len(summary) <= LONGEST_SUMMARY:
            if len(self) >= MAX_PROFILES:
                self.clear()
            self[key] = profile
        return profile
