"""Whether a response may be stored and shared (RFC 9111 §3), and with whom."""

from http import HTTPStatus

from proxy.rules.control import response_directives
from proxy.rules.fields import Fields, directives
from proxy.rules.freshness import HEURISTIC_STATUSES, Freshness
from proxy.rules.memo import memoized
from proxy.rules.names import AUTHORIZATION, COOKIE, folded
from proxy.rules.ranges import is_partial
from proxy.rules.reasons import Reason
from proxy.rules.validation import has_validator
from proxy.rules.vary import vary_names

_UNDERSTOOD = frozenset(status.value for status in HTTPStatus)
# Answers to one request's conditions or range, and those that RFC 6585 forbids a cache to store.
NEVER_STORED = frozenset({101, 206, 304, 412, 416, 428, 429, 431, 511})
# The origin gets the client's address in these fields, and a variant does not have it.
_CLIENT_ADDRESS = frozenset({b"x-forwarded-for", b"x-real-ip"})
_SET_COOKIE = frozenset({b"set-cookie", b"set-cookie2"})
_SHARED_DESPITE_AUTHORIZATION = frozenset({b"public", b"s-maxage", b"must-revalidate"})


def why_not_store(
    request: Fields, status: int, response: Fields, fresh: Freshness, now: float
) -> Reason | None:
    return why_never_store(status, response) or why_not_store_now(
        request, status, response, fresh, now
    )


def why_never_store(status: int, response: Fields) -> Reason | None:
    """What rules it out whoever has asked, and whatever its age."""
    control, _ = response_directives(response)
    if status in NEVER_STORED or (b"content-range" in response.values and is_partial(response)):
        return Reason.STATUS
    if b"must-understand" in control and status not in _UNDERSTOOD:
        return Reason.STATUS
    if b"no-store" in control and b"must-understand" not in control:  # §5.2.2.3
        return Reason.NO_STORE
    if b"private" in control:
        return Reason.PRIVATE
    if not response.values.keys().isdisjoint(_SET_COOKIE):
        return Reason.SET_COOKIE
    return Reason.VARY_STAR if any(map(_cannot_be_matched, vary_names(response))) else None


@memoized
def _cannot_be_matched(varied: bytes) -> bool:
    return varied == b"*" or folded(varied) in _CLIENT_ADDRESS


def why_not_store_now(
    request: Fields, status: int, response: Fields, fresh: Freshness, now: float
) -> Reason | None:
    control, _ = response_directives(response)
    if b"no-store" in directives(request.values.get(b"cache-control", b"")):
        return Reason.REQUEST_NO_STORE
    if (traits := request.traits) and (unshared := traits & refused_traits(response, fresh)):
        return Reason.AUTHORIZATION if unshared & AUTHORIZATION else Reason.COOKIE
    if not (
        fresh.explicit or fresh.granted or status in HEURISTIC_STATUSES or b"public" in control
    ):
        return Reason.STATUS
    if traits & COOKIE and not fresh.has_lifetime and b"etag" not in response.values:
        return Reason.COOKIE  # A date cannot tell one user's page from another's.
    if fresh.usable_until <= now and not has_validator(response):
        return Reason.NO_FRESHNESS
    return None


def without_set_cookie(response: Fields) -> Fields:
    """`response` itself if it has none."""
    return response.without(_SET_COOKIE)


def refused_traits(response: Fields, fresh: Freshness) -> int:
    """Requests with these traits neither supply this response to the cache nor get it from there.

    Credentials need the origin's consent (§3.5). A cookie needs at least a stated lifetime: a guess
    is no ground for sharing a page that may be personal. Nor is a lifetime that a route forces.
    """
    control, _ = response_directives(response)
    refused = 0
    if fresh.forced or _SHARED_DESPITE_AUTHORIZATION.isdisjoint(control):
        refused |= AUTHORIZATION
    if not fresh.explicit and (fresh.forced or b"public" not in control):
        refused |= COOKIE
    return refused
