"""How long a response may be used (RFC 9111 §4.2, RFC 5861)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import msgspec

from proxy.rules.control import response_directives
from proxy.rules.fields import Directives, Fields, directives, parse_date, seconds

HEURISTIC_STATUSES = frozenset({200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501})
HEURISTIC_SHARE = 0.1
HEURISTIC_LIMIT = 86_400
_PART_OF_A_PAGE = re.compile(
    rb"(?:image|font|audio|video)/|text/css|application/wasm|(?:text|application)/(?:x-)?javascript",
    re.IGNORECASE,
)
_PLAYLIST = re.compile(rb"[\w.+-]+/[\w.+-]*(?:mpegurl|dash\+xml|ms-sstr\+xml|f4m)", re.IGNORECASE)
PLAYLIST_GUESS = 1
"""The most seconds to guess for a playlist. It may be live, however long it has been idle."""
_MUST_REVALIDATE = frozenset({b"must-revalidate", b"proxy-revalidate"})


@dataclass(frozen=True, slots=True)
class Defaults:
    """What the operator says of responses. Times are in seconds.

    Stored entries have a digest of its `repr`, so later fields are left out of that.
    """

    ttl: float = 0
    stale_if_error: float = 0
    """Only where the origin neither sets nor forbids it."""
    ttl_by_status: Mapping[int, float] = field(default_factory=dict)
    forced_by_status: Mapping[int, float] = field(default_factory=dict)
    grace_if_error: float = 0
    """This and the next are the least that a response gets, unless it must be revalidated."""
    grace_while_revalidate: float = 0
    max_page_guess: float | None = field(default=None, repr=False)
    check_access: bool = field(default=False, repr=False)
    tag_fields: tuple[bytes, ...] = field(default=(), repr=False)
    """Beyond the usual ones."""
    personal_by_default: bool = field(default=False, repr=False)


class Freshness(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Part of the stored format: add fields only at the end, with defaults."""

    born: float
    """When its age was zero."""
    expires: float
    explicit: bool
    """The origin gave the lifetime; it was not guessed."""
    never_stale: bool
    while_revalidate: float
    if_error: float
    granted: bool = False
    """A route gave the lifetime."""
    forced: bool = False
    """It did so in place of the origin's. `explicit` then says whether that one was above zero."""
    clock_lead: float = 0
    """How far these moments are ahead of the system's clock, which had been set back."""

    @property
    def usable_until(self) -> float:
        """The last moment at which it may be served without a request that allows staleness."""
        return self.expires + max(self.while_revalidate, self.if_error)

    @property
    def has_lifetime(self) -> bool:
        return self.expires > self.born

    def if_personal(self) -> "Freshness":
        """For a response to a request with a cookie or credentials.

        With no lifetime it may be that user's own page. Nobody then gets it without a validation,
        whatever a directive or an option allows of stale responses.
        """
        if self.has_lifetime:
            return self
        return msgspec.structs.replace(self, never_stale=True, while_revalidate=0, if_error=0)

    def on_clock(self, now: float, lead: float) -> "Freshness":
        """As a later run reads it. If it seems to be from the future, its age is unknown."""
        shift, replace = lead - self.clock_lead, msgspec.structs.replace
        if self.born + shift > now + 1:
            unusable = replace(self, never_stale=True, while_revalidate=0, if_error=0)
            return replace(unusable, born=now - 1, expires=now, clock_lead=lead)
        if not shift:
            return self
        return replace(self, born=self.born + shift, expires=self.expires + shift, clock_lead=lead)

    def ending_by(self, moment: float) -> "Freshness":
        return msgspec.structs.replace(self, expires=min(self.expires, moment))


class Lifetime(msgspec.Struct, frozen=True, gc=False):
    """All of a response's `Freshness` that does not depend on when it came."""

    seconds: float
    explicit: bool
    never_stale: bool
    while_revalidate: float
    if_error: float
    granted: bool
    forced: bool
    date: int
    age: int
    """As the response states it."""

    def starting(self, requested: float, received: float, lead: float = 0) -> Freshness:
        """The two moments are by a clock that is `lead` ahead of the one that `Date` is read by."""
        born = received  # What a route grants counts from now, whatever the response's age.
        if not self.granted:  # §4.2.3. `Date` has whole seconds, so the clock is read likewise.
            apparent = int(received - lead) - self.date
            born -= max(apparent, self.age, self.age + received - requested)
        return Freshness(
            born,
            born + self.seconds,
            self.explicit,
            self.never_stale,
            self.while_revalidate,
            self.if_error,
            self.granted,
            self.forced,
            lead,
        )


def lifetime_of(status: int, fields: Fields, defaults: Defaults, now: float) -> Lifetime:
    """`now` stands in for a `Date` that is missing or malformed."""
    control, targeted = response_directives(fields)
    date = parse_date(fields.values.get(b"date"))
    if date is None:
        date = int(now)
    if defaults.check_access:  # It is never fresh, and may never be served stale.
        return Lifetime(0, False, True, 0, 0, True, False, date, 0)
    stated = _explicit_lifetime(control, None if targeted else fields, date)
    explicit, no_cache = stated is not None, b"no-cache" in control
    lifetime = 0 if no_cache else stated
    granted = defaults.forced_by_status.get(status)
    forced = granted is not None and _may_be_forced(fields)
    if not forced:
        granted = None if lifetime is not None else _route_lifetime(status, fields, defaults)
    if granted is not None:
        explicit, lifetime = bool(lifetime), granted
    if lifetime is None:
        lifetime = _guessed_lifetime(status, fields, control, date, defaults)
    if (no_cache and not forced) or not _MUST_REVALIDATE.isdisjoint(control):  # §4.2.4
        staleness = (True, 0.0, 0.0)
    else:
        staleness = _allowed_staleness(control, lifetime, defaults)
    return Lifetime(
        lifetime, explicit, *staleness, granted is not None, forced, date, _stated_age(fields)
    )


def is_event_stream(response: Fields) -> bool:
    return response.values.get(b"content-type", b"").lower().startswith(b"text/event-stream")


def is_part_of_a_page(response: Fields) -> bool:
    """Whether it is an image, a font, audio, video, a style or a script."""
    kind = response.values.get(b"content-type", b"")
    return bool(_PART_OF_A_PAGE.match(kind)) and not _PLAYLIST.match(kind)


def is_live_stream(response: Fields) -> bool:
    """Whether a body may be a feed, whose pauses are no sign of a fault."""
    if b"content-length" in response.values:
        return False
    return is_event_stream(response) or not _explicit_lifetime(
        response_directives(response)[0], None, 0
    )


def _allowed_staleness(
    control: Directives, lifetime: float, defaults: Defaults
) -> tuple[bool, float, float]:
    """`never_stale`, `while_revalidate` and `if_error`."""
    shared = b"s-maxage" in control  # §5.2.2.10
    while_revalidate: float = 0
    if_error: float | None = None
    if b"stale-while-revalidate" in control:
        while_revalidate = seconds(control[b"stale-while-revalidate"]) or 0
    if b"stale-if-error" in control:
        if_error = seconds(control[b"stale-if-error"])
    # With no lifetime it may be one visitor's own page, unless the origin says that it is not.
    may_stand_in = lifetime > 0 or b"public" in control
    if if_error is None:
        if_error = defaults.stale_if_error if may_stand_in and not shared else 0
    if lifetime > 0:
        while_revalidate = max(while_revalidate, defaults.grace_while_revalidate)
    if may_stand_in:
        if_error = max(if_error, defaults.grace_if_error)
    return shared, while_revalidate, if_error


def _route_lifetime(status: int, fields: Fields, defaults: Defaults) -> float | None:
    lifetime = defaults.ttl_by_status.get(status)
    if lifetime is None or _has_old_no_cache(fields) or is_event_stream(fields):
        return None
    return lifetime


def _may_be_forced(fields: Fields) -> bool:
    """`CDN-Cache-Control` sets `private` aside only on its own terms, and not on a route's."""
    plain = directives(fields.values.get(b"cache-control", b""))
    return not (is_event_stream(fields) or b"private" in plain or b"no-store" in plain)


def _has_old_no_cache(fields: Fields) -> bool:
    values = fields.values
    return b"cache-control" not in values and b"no-cache" in values.get(b"pragma", b"")


def _explicit_lifetime(control: Directives, fields: Fields | None, date: int) -> float | None:
    """§4.2.1. A malformed value means stale."""
    for name in (b"s-maxage", b"max-age"):
        if name in control:
            return seconds(control[name]) or 0
    if fields is None or b"expires" not in fields.values:
        return None
    return max(0, (parse_date(fields.values[b"expires"]) or 0) - date)


def _guessed_lifetime(
    status: int, fields: Fields, control: Directives, date: int, defaults: Defaults
) -> float:
    """§4.2.2. The operator's default comes before a tenth of the time since the last change."""
    if status not in HEURISTIC_STATUSES and b"public" not in control:
        return 0
    if _has_old_no_cache(fields) or is_event_stream(fields):
        return 0
    if defaults.ttl:
        return defaults.ttl
    modified = parse_date(fields.values.get(b"last-modified"))
    if modified is None:
        return 0
    guess = min(HEURISTIC_LIMIT, max(0, date - modified) * HEURISTIC_SHARE)
    if _PLAYLIST.match(fields.values.get(b"content-type", b"")):
        return min(guess, PLAYLIST_GUESS)
    most = defaults.max_page_guess
    if most is None or is_part_of_a_page(fields):
        return guess
    return min(guess, most)


def _stated_age(fields: Fields) -> int:
    """Of a list in `Age` the first member counts, and a malformed one is ignored (§5.1)."""
    age = fields.values.get(b"age")
    return (age and seconds(age.partition(b",")[0].strip())) or 0
