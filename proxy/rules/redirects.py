"""Which redirects the proxy follows itself, with what, and how their result may be cached."""

import math
import re
from urllib.parse import urljoin

from proxy.rules.control import response_directives
from proxy.rules.fields import Fields, members
from proxy.rules.freshness import Defaults
from proxy.rules.globs import Globs
from proxy.rules.names import AUTHORIZATION, COOKIE
from proxy.rules.reasons import Reason
from proxy.rules.sites import DEFAULT_PORTS, Site
from proxy.rules.storing import SET_COOKIE_FIELDS, terms_of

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
_LIFETIME_DIRECTIVES = (b"max-age", b"s-maxage", b"immutable", b"public")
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
    redirects: list[Redirect],
    traits: int,
    rules: Defaults,
    now: float,
) -> Fields:
    """The last response, with what the redirects before it have said of caching.

    A redirect that grants access to one visitor must not leave the file open to all, here or in a
    cache after us. `traits` are the request's.
    """
    carried = (line for _, fields in redirects for line in fields.lines)
    added = [line for line in carried if line[0].lower() in _CARRIED_OVER]
    terms = terms_of(status, response, rules, now)
    if rules.check_access or terms.forbidden in (Reason.PRIVATE, Reason.NO_STORE):
        return Fields.of_lines(response.lines + added)
    refused, is_private, left = 0, False, math.inf
    for its_status, fields in redirects:
        its = terms_of(its_status, fields, Defaults(), now)
        control, _ = response_directives(fields)
        refused, is_private = refused | its.refused_traits, is_private or b"private" in control
        if b"no-store" in control or b"no-cache" in control:
            left = 0
        elif its.lifetime.explicit:
            left = min(left, max(0, its.lifetime.seconds - its.lifetime.age))
    added += [(b"Vary", name) for trait, name in _PERSONAL_FIELDS if refused & trait]
    if is_private or traits & refused:
        directive = b"private"
    elif left < terms.lifetime.seconds - terms.lifetime.age or not left:
        directive = b"max-age=%d" % left if left else b"no-cache"
    else:
        return Fields.of_lines(response.lines + added)
    own = members(response.values.get(b"cache-control", b""))
    others = (each for each in own if not each.lower().startswith(_LIFETIME_DIRECTIVES))
    added.append((b"Cache-Control", b", ".join([directive, *others])))
    return Fields.of_lines(response.without(_LIFETIME_FIELDS).lines + added)
