"""How long a response may be used (RFC 9111 §4.2, RFC 5861)."""

from dataclasses import dataclass

import msgspec

from proxy.rules.control import response_directives
from proxy.rules.fields import Directives, Fields, parse_date, seconds

HEURISTIC_STATUSES = frozenset({200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501})
HEURISTIC_SHARE = 0.1
HEURISTIC_LIMIT = 86_400
_NEVER_STALE = frozenset({b"no-cache", b"must-revalidate", b"proxy-revalidate"})


@dataclass(frozen=True, slots=True)
class Defaults:
    """Seconds, for what the origin leaves unsaid."""

    ttl: float = 0
    stale_if_error: float = 0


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
        return Freshness(self.born, self.expires, self.explicit, True, 0, 0)


def freshness(
    status: int, fields: Fields, requested: float, received: float, defaults: Defaults
) -> Freshness:
    control, targeted = response_directives(fields)
    date = parse_date(fields.values.get(b"date"))
    if date is None:
        date = int(received)
    lifetime = _explicit_lifetime(control, None if targeted else fields, date)
    explicit = lifetime is not None
    if lifetime is None:
        lifetime = _guessed_lifetime(status, fields, control, date, defaults)
    if b"no-cache" in control:
        lifetime = 0
    born = received - _initial_age(fields, date, requested, received)
    # §4.2.4, §5.2.2.10
    if not _NEVER_STALE.isdisjoint(control):
        return Freshness(born, born + lifetime, explicit, True, 0, 0)
    shared = b"s-maxage" in control
    while_revalidate = seconds(control.get(b"stale-while-revalidate")) or 0
    if_error: float | None = seconds(control.get(b"stale-if-error"))
    if if_error is None:
        if_error = defaults.stale_if_error if lifetime > 0 and not shared else 0
    return Freshness(born, born + lifetime, explicit, shared, while_revalidate, if_error)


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
    if b"cache-control" not in fields.values and b"no-cache" in fields.values.get(b"pragma", b""):
        return 0
    if defaults.ttl:
        return defaults.ttl
    modified = parse_date(fields.values.get(b"last-modified"))
    if modified is None:
        return 0
    return min(HEURISTIC_LIMIT, max(0, date - modified) * HEURISTIC_SHARE)


def _initial_age(fields: Fields, date: int, requested: float, received: float) -> float:
    """§4.2.3. Of a list in `Age` the first member counts, and a malformed one is ignored (§5.1)."""
    stated = seconds(fields.values.get(b"age", b"").partition(b",")[0].strip()) or 0
    apparent = int(received) - date  # `Date` has whole seconds, so the clock is read likewise.
    return max(apparent, stated + max(0.0, received - requested))
