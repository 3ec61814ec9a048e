"""Whether a stored response may answer a request (RFC 9111 §4, §5.2.1; RFC 5861)."""

from enum import Enum, auto

from proxy.rules.fields import MAX_SECONDS, Directives, Fields, directives, seconds
from proxy.rules.freshness import Freshness

ERROR_STATUSES = frozenset({500, 502, 503, 504})
GONE_STATUSES = frozenset({404, 410})


class Verdict(Enum):
    FRESH = auto()
    STALE_ACCEPTED = auto()
    """Stale, within the request's `max-stale`."""
    REVALIDATE_BEHIND = auto()
    """Stale, within `stale-while-revalidate`."""
    STALE = auto()
    REFUSED = auto()
    """Fresh, but the request wants the origin's word."""


def request_directives(request: Fields) -> Directives:
    value = request.values.get(b"cache-control")
    if value is None:  # §5.4
        value = b"no-cache" if b"no-cache" in request.values.get(b"pragma", b"").lower() else b""
    return directives(value)


def judge(fresh: Freshness, wants: Directives, now: float) -> Verdict:
    left = fresh.expires - now
    max_age = seconds(wants.get(b"max-age"))
    min_fresh = seconds(wants.get(b"min-fresh"))
    if (
        b"no-cache" in wants
        or (max_age is not None and now - fresh.born >= max_age)
        or (min_fresh is not None and left < min_fresh)
    ):
        return Verdict.REFUSED if left > 0 else Verdict.STALE
    if left > 0:
        return Verdict.FRESH
    if b"max-stale" in wants and not fresh.never_stale:
        argument = wants[b"max-stale"]
        if -left <= (MAX_SECONDS if argument is None else seconds(argument) or 0):
            return Verdict.STALE_ACCEPTED
    return Verdict.REVALIDATE_BEHIND if -left < fresh.while_revalidate else Verdict.STALE


def usable_on_error(fresh: Freshness, wants: Directives, now: float) -> bool:
    """RFC 5861 §4. Either side may allow it, but the request not against the origin's word."""
    requested = 0 if fresh.never_stale else seconds(wants.get(b"stale-if-error")) or 0
    window = max(fresh.if_error, requested)
    return window > 0 and now < fresh.expires + window
