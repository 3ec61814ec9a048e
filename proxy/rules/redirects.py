"""Which redirects the proxy follows itself, with what, and how their result may be cached."""

import math
import re
from collections.abc import Iterator, Sequence
from urllib.parse import urljoin

from proxy.rules.control import response_directives
from proxy.rules.fields import Fields, Line, members, seconds
from proxy.rules.freshness import HEURISTIC_LIMIT, HEURISTIC_STATUSES, Defaults
from proxy.rules.globs import Globs
from proxy.rules.names import AUTHORIZATION, COOKIE, TAG_FIELDS
from proxy.rules.reasons import Reason
from proxy.rules.sites import DEFAULT_PORTS, Site
from proxy.rules.storing import SET_COOKIE_FIELDS, Terms, terms_of

MAX_REDIRECTS = 5
REDIRECT_STATUSES = frozenset({301, 302, 303, 307, 308})

_URL = re.compile(
    rb"(https?)://((?:[a-z0-9_.-]{1,253}+|\[[0-9a-f:.]{2,45}+\])(?::[1-9]\d{0,4})?)"
    rb"((?:[/?][!\"$-~\x80-\xff]*+)?)(?:#.*)?",
    re.IGNORECASE,
)
# Any other field may be a credential, under a name that we cannot know.
_FOR_ANY_HOST = frozenset(
    {b"accept", b"accept-encoding", b"accept-language", b"origin", b"user-agent", b"via", b"range"}
    | {b"if-match", b"if-none-match", b"if-modified-since", b"if-unmodified-since", b"if-range"}
)
_CARRIED_OVER = SET_COOKIE_FIELDS | {b"vary"}
_ABOUT_ITS_HOST = SET_COOKIE_FIELDS | {b"alt-svc", b"strict-transport-security", b"clear-site-data"}
_LIFETIME_FIELDS = frozenset({b"cache-control", b"cdn-cache-control", b"expires", b"age"})
_LIFETIME_DIRECTIVES = (b"max-age", b"s-maxage", b"immutable", b"public", b"stale-")
_PERSONAL_FIELDS = ((AUTHORIZATION, b"Authorization"), (COOKIE, b"Cookie"))

Redirect = tuple[int, Fields]
"""Its status and its fields."""


def resolved(location: bytes, site: Site, target: bytes) -> tuple[Site, bytes] | None:
    """Where a redirect from `target` on `site` leads. None unless that is a plain HTTP URL."""
    base = site.root + target
    if not location.lower().startswith((b"http://", b"https://")):
        try:
            location = urljoin(base.decode("latin-1"), location.decode("latin-1")).encode("latin-1")
        except ValueError:
            return None
    if (url := _URL.fullmatch(location)) is None:
        return None
    return Site(url[1].lower(), url[2].lower()), b"/" + url[3].removeprefix(b"/")


def may_follow(hosts: Globs, start: Site, end: Site) -> bool:
    """A pattern without a port allows only the scheme's own. No redirect may leave TLS."""
    name, port = end.host_and_port
    if port > 65_535 or (start.scheme, end.scheme) == (b"https", b"http"):
        return False
    return hosts.match_host(name, [port], by_name_alone=port == DEFAULT_PORTS[end.scheme])


def for_another_host(block: bytes) -> bytes:
    return Fields.of_block(block).block_without(lambda name: name not in _FOR_ANY_HOST)


def from_another_host(response: Fields) -> Fields:
    """Visitors would take these fields for the word of our own host."""
    return response.without(_ABOUT_ITS_HOST)


def as_result(
    status: int,
    response: Fields,
    redirects: Sequence[Redirect],
    traits: int,
    rules: Defaults,
    now: float,
) -> Fields:
    """The last response, with what the redirects before it have said of caching.

    A redirect that grants access to one visitor must not leave the file open to all, here or in a
    cache after us. `traits` are the request's.
    """
    names = _CARRIED_OVER.union(TAG_FIELDS, rules.tag_fields)
    added = [line for _, each in redirects for line in each.lines if line[0].lower() in names]
    terms = terms_of(status, response, rules, now)
    if rules.check_access or terms.forbidden in (Reason.PRIVATE, Reason.NO_STORE):
        return _with_lines(status, response, added)
    refused, is_private, left = 0, False, math.inf
    of_a_redirect = Defaults(personal_by_default=rules.personal_by_default)
    for its_status, fields in redirects:
        its = terms_of(its_status, fields, of_a_redirect, now)
        refused |= its.refused_traits
        is_private = is_private or b"private" in response_directives(fields)[0]
        left = min(left, _time_left(its, fields, status, rules))
    added += [(b"Vary", name) for trait, name in _PERSONAL_FIELDS if refused & trait]
    if is_private or traits & refused:
        directive = b"private"
    elif left < terms.lifetime.seconds - terms.lifetime.age or not left:
        directive = b"max-age=%d" % left if left else b"no-cache"
    else:
        return _with_lines(status, response, added)
    own = members(response.values.get(b"cache-control", b""))
    others = (each for each in own if not each.lower().startswith(_LIFETIME_DIRECTIVES))
    control = [directive, *others, *_staleness_allowed(response, redirects)]
    added.append((b"Cache-Control", b", ".join(dict.fromkeys(control))))
    return _with_lines(status, response.without(_LIFETIME_FIELDS), added)


def _time_left(redirect: Terms, fields: Fields, last_status: int, rules: Defaults) -> float:
    """For how long a redirect holds. A temporary one has only a lifetime that somebody gave it."""
    control, _ = response_directives(fields)
    if redirect.forbidden is Reason.NO_STORE or b"no-store" in control or b"no-cache" in control:
        return 0
    if redirect.lifetime.explicit:
        return max(0, redirect.lifetime.seconds - redirect.lifetime.age)
    for status in (redirect.status, last_status):
        if status in rules.ttl_by_status:
            return rules.ttl_by_status[status]
    return rules.ttl or (HEURISTIC_LIMIT if redirect.status in HEURISTIC_STATUSES else 0)


def _staleness_allowed(response: Fields, redirects: Sequence[Redirect]) -> Iterator[bytes]:
    """The directives for a result whose redirect has expired: no more than every step allows."""
    controls = [response_directives(each)[0] for each in (response, *(f for _, f in redirects))]
    for name in (b"stale-while-revalidate", b"stale-if-error"):
        if least := min(seconds(control.get(name)) or 0 for control in controls):
            yield b"%b=%d" % (name, least)
    if any(b"must-revalidate" in each or b"proxy-revalidate" in each for each in controls[1:]):
        yield b"proxy-revalidate"


def _with_lines(status: int, response: Fields, lines: list[Line]) -> Fields:
    """Add the lines that it lacks. A 304 gets no `Vary` that would replace the stored one."""
    present = set(response.lines)
    new = [line for line in dict.fromkeys(lines) if line not in present]
    if status == 304 and b"vary" not in response.values:
        new = [line for line in new if line[0].lower() != b"vary"]
    return Fields.of_lines(response.lines + new)
