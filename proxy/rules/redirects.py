"""Which redirects the proxy follows itself, with what, and how their result may be cached."""

import re
from urllib.parse import urljoin

from proxy.rules.control import response_directives
from proxy.rules.fields import Fields, Line, members
from proxy.rules.freshness import Defaults
from proxy.rules.globs import Globs
from proxy.rules.sites import DEFAULT_PORTS, Site
from proxy.rules.storing import terms_of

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
_SET_COOKIE = frozenset({b"set-cookie", b"set-cookie2"})
_ABOUT_ITS_HOST = _SET_COOKIE | {b"alt-svc", b"strict-transport-security", b"clear-site-data"}
_LIFETIME_FIELDS = frozenset({b"cache-control", b"cdn-cache-control", b"expires", b"age"})
_LIFETIME_DIRECTIVES = (b"max-age", b"s-maxage", b"immutable")

Redirect = tuple[int, Fields]
"""Its status and its fields."""


def resolved(location: bytes, site: Site, target: bytes) -> tuple[Site, bytes] | None:
    """Where a redirect from `target` on `site` leads. None unless that is a plain HTTP URL."""
    base = b"%b://%b%b" % (site.scheme, site.authority, target)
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
    response: Fields, redirects: list[Redirect], traits: int | None, now: float
) -> Fields:
    """The last response, with what the redirects before it have said of caching.

    A redirect that grants access to one visitor must not leave the file open to all. `traits` are
    the request's, or None if every use of the result will be checked. `no-store` and `no-cache`
    are taken to be about the link, which is often signed and soon expires.
    """
    added: list[Line] = []
    lifetimes, is_private = [], False
    for status, fields in redirects:
        added += [line for line in fields.lines if line[0].lower() in {*_SET_COOKIE, b"vary"}]
        terms = terms_of(status, fields, Defaults(), now)
        lifetimes += [terms.lifetime.seconds] * terms.lifetime.explicit
        says_private = b"private" in response_directives(fields)[0]
        is_private |= traits is not None and (says_private or bool(traits & terms.refused_traits))
    own = members(response.values.get(b"cache-control", b""))
    shortest = min(filter(None, lifetimes), default=None)
    if is_private:
        control = [b"private", *(each for each in own if each.lower() != b"public")]
    elif shortest and shortest < terms_of(200, response, Defaults(), now).lifetime.seconds:
        others = (each for each in own if not each.lower().startswith(_LIFETIME_DIRECTIVES))
        control = [b"max-age=%d" % shortest, *others]
    else:
        return Fields.of_lines(response.lines + added)
    added.append((b"Cache-Control", b", ".join(control)))
    return Fields.of_lines(response.without(_LIFETIME_FIELDS).lines + added)
