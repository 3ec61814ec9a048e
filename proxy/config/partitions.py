"""Which entries may be shared: between routes, and between one run and the next."""

from hashlib import blake2b

from proxy.config.settings import DEFAULT_ORIGIN, ProxyConfig, RouteSettings
from proxy.rules.sites import Site

PARTITIONING_KEYS = (
    *("key_headers", "key_cookies", "compress", "check_access", "follow_redirects"),
    *("personal_by_default", "credential_headers"),
)
"""Entries that were made under one value of these must never be served under another."""


def digest(*values: object) -> int:
    """The same in every run, and never 0."""
    return int.from_bytes(blake2b(repr(values).encode(), digest_size=7).digest()) | 1


def store_identity(config: ProxyConfig) -> str:
    """Entries stored under another identity must not be served. It names keys in the store."""
    site = _identity(config, DEFAULT_ORIGIN) if DEFAULT_ORIGIN in config.origins else "named"
    return f"{site} {config.public_scheme} {config.preserve_host:d}"


def partition_of(route: RouteSettings, config: ProxyConfig, first: ProxyConfig) -> bytes:
    """Routes share entries only if they make them alike, for the same hosts, from one origin.

    `first` is the configuration that the proxy started with, whose default origin is named by the
    store's identity already.
    """
    if route.origin is None:
        return b""
    site = _identity(config, route.origin)
    usual_site = _identity(first, DEFAULT_ORIGIN) if DEFAULT_ORIGIN in first.origins else None
    features = [(key, getattr(route, key)) for key in PARTITIONING_KEYS if getattr(route, key)]
    if site == usual_site and not (route.host or route.request_headers or features):
        return b""
    headers = sorted((name.lower(), value) for name, value in route.request_headers.items())
    return b"%x" % digest(site, sorted(route.host), headers, *features)


def sources_of(route: RouteSettings, config: ProxyConfig, first: ProxyConfig) -> list[int]:
    """A digest for each server of the route's origin. Its entries are marked with the first.

    A partition knows a named origin only by its name, which another site may use too. In a store
    that sites can share, an entry is ours only if it has one of these marks. The default origin's
    own partition needs none, since the store's identity has its URL.
    """
    if route.origin is None:
        return []
    if not (partition := partition_of(route, config, first)):
        return [0]
    return [digest(partition, _address(url)) for url in config.origins[route.origin].servers]


def _identity(config: ProxyConfig, name: str) -> str:
    """The default origin is known by its first URL. A named one stays itself if it moves."""
    url = config.origins[name].servers[0]
    if name == DEFAULT_ORIGIN:
        return _address(url)
    return f"{name} {Site.of_url(url).base_path.decode()}"


def _address(url: str) -> str:
    """The same with a slash at the end as without."""
    if url.lower().startswith("unix:"):
        return url
    site = Site.of_url(url)
    return b" ".join((site.scheme, site.authority, site.base_path)).decode()
