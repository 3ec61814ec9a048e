"""One GET or HEAD on its way through the pipeline, and the states that it can be in."""

from enum import Enum, auto

import msgspec

from proxy.config.route import Route
from proxy.http.message import Request
from proxy.reporting.record import RequestRecord
from proxy.rules.fields import Directives
from proxy.rules.names import AUTHORIZATION, FOR_ORIGIN
from proxy.rules.vary import Names
from proxy.stores.entry import Entry
from proxy.stores.large import Cursor


class Cached(Enum):
    """What the cache has for a request."""

    FRESH = auto()
    STALE_ACCEPTED = auto()
    """Stale, within the request's `max-stale`."""
    STALE_WHILE_REVALIDATE = auto()
    STALE = auto()
    RELOADED = auto()
    """Fresh, but the request wants the origin's word."""
    OFF_LIMITS = auto()
    """An entry that a request with these credentials or conditions may not have."""
    IN_DOUBT = auto()
    """An entry that the purge group may have purged."""
    UNREADABLE = auto()
    """An entry whose body has vanished, or cannot be read now."""
    OTHER_VARIANTS = auto()
    NOTHING = auto()


SERVABLE = (Cached.FRESH, Cached.STALE_ACCEPTED, Cached.STALE_WHILE_REVALIDATE)

_FORWARD_REASONS = {
    Cached.STALE: b"fwd=stale",
    Cached.RELOADED: b"fwd=request",
    Cached.OFF_LIMITS: b"fwd=request",
    Cached.IN_DOUBT: b"fwd=miss",
    Cached.UNREADABLE: b"fwd=miss",
    Cached.OTHER_VARIANTS: b"fwd=vary-miss",
    Cached.NOTHING: b"fwd=uri-miss",
}


class Found(msgspec.Struct):
    state: Cached
    entry: Entry | None = None
    """The entry that the request would get if it were fresh."""
    body: bytes | Cursor | None = None
    """Its body, if there may be a use for that. A large one is open until `close` or `take`."""

    def take(self) -> bytes | Cursor:
        body, self.body = self.body, None
        assert body is not None
        return body

    def close(self) -> None:
        if isinstance(self.body, Cursor):
            self.body.close()

    @property
    def forward_reason(self) -> bytes:
        """Why the request goes to the origin, in the words of RFC 9211."""
        return _FORWARD_REASONS[self.state]


class Sharing(Enum):
    """Whose fetch a request may wait for. Each wait in vain moves it down this list."""

    WITH_ANY = auto()
    WITH_ALIKE = auto()
    """Only that of a request which, like it, has a cookie or has none."""
    ALONE = auto()


def first_sharing(traits: int, wants: Directives) -> Sharing:
    alone = traits & (AUTHORIZATION | FOR_ORIGIN) or b"no-cache" in wants or b"no-store" in wants
    return Sharing.ALONE if alone else Sharing.WITH_ANY


class Transaction(msgspec.Struct):
    request: Request
    """Without what its route drops."""
    route: Route
    url: bytes
    traits: int
    """Under `check_access` any field may be a credential, so `AUTHORIZATION` is always one."""
    wants: Directives
    """The request's `Cache-Control`."""
    began: float
    vary: Names
    """The fields that the URL's responses vary on, as far as is known."""
    sharing: Sharing
    record: RequestRecord
    offered_codings: bytes | None = None
    """`Accept-Encoding` as the client sent it."""
    trusts_from: float = 0
    """While the purge group is out of reach: an entry born before this may have been purged."""
    outwaited: bool = False
    """It has given up on another's fetch, so its own gets a deadline too."""
    as_sent: bool = False
    """The origin gets its conditions and its range: they are signed, or nothing would be stored."""
    slice_number: int | None = None
    """Set if it asks for one slice on a client's behalf. `url` is then that slice's."""
    wanted_of_slice: range | None = None
    """The bytes within that slice that are likely to be read."""
    version: bytes = b""
    """For a slice that must fit others: their strong validator."""
    whole_size: int = 0
    """For a slice: that of its object, if it is known."""
