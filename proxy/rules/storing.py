"""Whether a response may be stored and shared (RFC 9111 §3), and with whom."""

import re
from http import HTTPStatus

import msgspec

from proxy.rules.control import response_directives
from proxy.rules.fields import Directives, Fields, directives
from proxy.rules.freshness import (
    HEURISTIC_STATUSES,
    Defaults,
    Freshness,
    Lifetime,
    is_part_of_a_page,
    lifetime_of,
)
from proxy.rules.memo import memoized
from proxy.rules.names import AUTHORIZATION, COOKIE, DIRECTED, PERSONAL, folded
from proxy.rules.ranges import is_partial
from proxy.rules.reasons import Reason
from proxy.rules.tags import tags_of
from proxy.rules.validation import has_validator
from proxy.rules.vary import Names, vary_names

_UNDERSTOOD = frozenset(status.value for status in HTTPStatus)
# Answers to one request's conditions or range, and those that RFC 6585 forbids a cache to store.
NEVER_STORED = frozenset({101, 206, 304, 412, 416, 428, 429, 431, 511})
# The origin gets the client's address in these fields, and a variant does not have it.
_CLIENT_ADDRESS = frozenset({b"x-forwarded-for", b"x-real-ip"})
SET_COOKIE_FIELDS = frozenset({b"set-cookie", b"set-cookie2"})
_SHARED_DESPITE_AUTHORIZATION = frozenset({b"public", b"s-maxage", b"must-revalidate"})
_PAGE_OR_DATA = re.compile(rb"$|text/|[^;]*(?:html|json|xml|mpegurl)", re.IGNORECASE)


class Terms(msgspec.Struct, frozen=True, gc=False):
    """What the rules make of a response, whoever has asked for it and whenever."""

    status: int
    forbidden: Reason | None
    lifetime: Lifetime
    vary: Names
    refused_traits: int
    """A request with one of these does not get it from the cache."""
    has_validator: bool
    has_etag: bool
    is_cacheable: bool
    """By its status, or because it says so."""
    tags: tuple[bytes, ...]
    refused_sources: int
    """It is not stored if it answers a request with one of these traits."""


def terms_of(status: int, response: Fields, defaults: Defaults, now: float) -> Terms:
    """`now` stands in for a `Date` that is missing or malformed."""
    lifetime = lifetime_of(status, response, defaults, now)
    control, _ = response_directives(response)
    forbidden, refused = why_never_store(status, response), _refused_traits(control, lifetime)
    sources = refused
    if defaults.check_access:  # A refusal is about one visitor, and says nothing of the file.
        forbidden, refused = forbidden or (None if status == 200 else Reason.STATUS), 0
        sources = 0
    elif defaults.personal_by_default:
        refused, sources = _refused_if_personal_by_default(status, response, control)
    return Terms(
        status,
        forbidden,
        lifetime,
        vary_names(response),
        refused,
        has_validator(response),
        b"etag" in response.values,
        lifetime.explicit
        or lifetime.granted
        or status in HEURISTIC_STATUSES
        or b"public" in control,
        tags_of(response, defaults.tag_fields),
        sources,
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
    surrogate = response.values.get(b"surrogate-control")
    if surrogate and any(name.partition(b";")[0] == b"no-store" for name in directives(surrogate)):
        return Reason.NO_STORE
    if b"private" in control:
        return Reason.PRIVATE
    if not response.values.keys().isdisjoint(SET_COOKIE_FIELDS):
        return Reason.SET_COOKIE
    return Reason.VARY_STAR if any(map(_cannot_be_matched, vary_names(response))) else None


@memoized
def _cannot_be_matched(varied: bytes) -> bool:
    return varied == b"*" or folded(varied) in _CLIENT_ADDRESS


def why_not_store(
    request: Fields, terms: Terms, fresh: Freshness, now: float, traits: int | None = None
) -> Reason | None:
    """Why this request's response may not be stored. `traits` are as its route sees them."""
    if terms.forbidden:
        return terms.forbidden
    kinds = request.kinds if traits is None else traits
    if kinds & DIRECTED and b"no-store" in directives(request.values.get(b"cache-control", b"")):
        return Reason.REQUEST_NO_STORE
    if unshared := kinds & terms.refused_sources:
        return Reason.AUTHORIZATION if unshared & AUTHORIZATION else Reason.COOKIE
    if not terms.is_cacheable:
        return Reason.STATUS
    if kinds & COOKIE and not (fresh.has_lifetime or terms.has_etag):
        return Reason.COOKIE  # A date cannot tell one user's page from another's.
    if not terms.has_validator and fresh.usable_until <= now:
        return Reason.NO_FRESHNESS
    return None


def without_set_cookie(response: Fields) -> Fields:
    """`response` itself if it has none."""
    return response.without(SET_COOKIE_FIELDS)


def _refused_if_personal_by_default(
    status: int, response: Fields, control: Directives
) -> tuple[int, int]:
    """The traits that may not get a response, and those that may not supply it.

    Only a static file reaches a request with a cookie or credentials. Such a request supplies one
    only if the origin calls it public and immutable.
    """
    is_fixed = b"public" in control and b"immutable" in control
    is_static = is_part_of_a_page(response) or (
        is_fixed and not _PAGE_OR_DATA.match(response.values.get(b"content-type", b""))
    )
    if status != 200 or not is_static:
        return PERSONAL, PERSONAL
    return 0, 0 if is_fixed else PERSONAL


def _refused_traits(control: Directives, lifetime: Lifetime) -> int:
    """Requests with these traits neither supply this response to the cache nor get it from there.

    Credentials need the origin's consent (§3.5). A cookie needs at least a stated lifetime: a guess
    is no ground for sharing a page that may be personal. Nor is a lifetime that a route forces.
    """
    refused = 0
    if lifetime.forced or _SHARED_DESPITE_AUTHORIZATION.isdisjoint(control):
        refused |= AUTHORIZATION
    if not lifetime.explicit and (lifetime.forced or b"public" not in control):
        refused |= COOKIE
    return refused
