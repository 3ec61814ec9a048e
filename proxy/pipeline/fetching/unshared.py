"""The URLs whose responses could not be shared lately. Varnish calls this hit-for-miss."""

from collections import OrderedDict

import msgspec

from proxy.rules.fields import Fields
from proxy.rules.names import COOKIE
from proxy.rules.reasons import Reason
from proxy.rules.vary import Names, variant_of

MAX_UNSHARED = 10_000
MAX_UNSHARED_NAMES, MAX_UNSHARED_BYTES = 8, 160
MAX_UNSHARED_VARIANTS = 8
"""With more of them, each visitor seems to have a variant, and the next will be no different."""
UNSHARED_TIME = 30.0
UNSHARED_FROM = 2
"""After this many responses in a row that could not be shared, requests stop waiting for others."""

LASTING = frozenset(
    {Reason.NO_STORE, Reason.PRIVATE, Reason.SET_COOKIE, Reason.VARY_STAR}
    | {Reason.NO_FRESHNESS, Reason.COOKIE}
)
"""These lie in the response, and so will hold for the next request of the same kind too."""


def if_short(vary: Names) -> Names:
    """No names, which stand for every request, if these would take too much memory."""
    is_short = len(vary) <= MAX_UNSHARED_NAMES and sum(map(len, vary)) <= MAX_UNSHARED_BYTES
    return vary if is_short else ()


class Unshared(msgspec.Struct, gc=False):
    """Responses that could not be shared. It speaks only for requests that are like theirs."""

    key: tuple[int, int]
    vary: Names
    sent: frozenset[bytes]
    """Those of these fields that their requests had."""
    variants: tuple[int, ...] = ()
    """The hashes of their variants, until there are too many."""
    count: int = 0
    until: float = 0

    def holds_at(self, now: float) -> bool:
        return self.count >= UNSHARED_FROM and now < self.until

    def speaks_for(self, request: Fields) -> bool:
        if not self.vary:
            return True
        if len(self.variants) > MAX_UNSHARED_VARIANTS:
            return self.has_same_fields(request)
        return hash(variant_of(self.vary, request)) in self.variants

    def has_same_fields(self, request: Fields) -> bool:
        return request.values.keys() & self.vary == self.sent


class UnsharedUrls:
    def __init__(self) -> None:
        self._known: OrderedDict[tuple[int, int], Unshared] = OrderedDict()

    def of(self, url: bytes, kinds: int) -> Unshared | None:
        """It may not hold any more, nor speak for every request with these kinds of field."""
        return self._known.get((hash(url), kinds & COOKIE))

    def find(self, url: bytes, request: Fields, now: float) -> Unshared | None:
        """Set if the response to this request is not worth waiting for."""
        past = self._about(url, request)
        return past if past and past.holds_at(now) else None

    def vary_names(self, url: bytes) -> Names:
        """What the URL's responses that could not be shared have varied on."""
        past = self.of(url, 0) or self.of(url, COOKIE)
        return past.vary if past else ()

    def note(self, url: bytes, request: Fields, vary: Names, began: float) -> None:
        """The response to `request`, which varies on `vary`, could not be shared."""
        past = self.of(url, request.kinds)
        if past is None or not past.has_same_fields(request):
            key, vary = (hash(url), request.kinds & COOKIE), if_short(vary)
            past = Unshared(key, vary, frozenset(request.values.keys() & vary))
        if not past.speaks_for(request):
            past.variants += (hash(variant_of(past.vary, request)),)
        self.renew(past, began)

    def renew(self, past: Unshared, began: float) -> None:
        past.count, past.until = past.count + 1, began + UNSHARED_TIME
        self._known[past.key] = past
        self._known.move_to_end(past.key)
        if len(self._known) > MAX_UNSHARED:
            self._known.popitem(False)

    def forget(self, url: bytes, request: Fields) -> None:
        if (past := self._about(url, request)) is not None:
            past.count = 0  # For those who still hold it.
            del self._known[past.key]

    def _about(self, url: bytes, request: Fields) -> Unshared | None:
        past = self.of(url, request.kinds)
        return past if past and past.speaks_for(request) else None
