"""Choosing a request's route, and the URL under which its response is cached."""

import re
from collections.abc import Callable

import msgspec

from proxy.config.partitions import digest
from proxy.config.route import Route
from proxy.config.settings import ProxyConfig
from proxy.http.message import Request
from proxy.rules.fields import Fields, lines_of
from proxy.rules.globs import Globs
from proxy.rules.memo import Memo, memoized
from proxy.rules.reasons import Reason
from proxy.rules.senders import Addresses, Sender, claimed_addresses, sender_of
from proxy.rules.shaping import NameFilter
from proxy.rules.sites import DEFAULT_PORTS, host_and_port
from proxy.rules.spelling import host_name, path_readings
from proxy.rules.urls import url_parts, url_suffix

MAX_KNOWN_PATHS, MAX_KNOWN_LENGTH = 4096, 512


class HostRoutes:
    """The routes that can match one host, in order. The last matches every path."""

    def __init__(self, routes: tuple[Route, ...], known_paths: int) -> None:
        self._routes = routes
        choices = b"|".join(b"(%b)" % route.paths.expression for route in routes)
        self._match = re.compile(choices).match
        self._match_plain = re.compile(
            rb"(?=(?:[^%%\\;#?/]++|/(?![/.]))*+\Z)(?:%b)" % choices
        ).match
        """For a target with no query, whose path can be read in only one way."""
        self._route_for_any_reading = Memo(self._safest_route, known_paths, MAX_KNOWN_LENGTH)

    def place(self, target: bytes) -> tuple[Route, bytes]:
        """A target's route, and the target without what that route drops."""
        if (found := self._match_plain(target)) is not None:
            return self._routes[(found.lastindex or 0) - 1], target
        path, has_query, _ = target.partition(b"?")
        if len(self._routes) == 1:
            route = self._routes[0]
        elif has_query and (found := self._match_plain(path)) is not None:
            route = self._routes[(found.lastindex or 0) - 1]
        else:
            route = self._route_for_any_reading[path]
        return route, route.shaped_target(target) if has_query else target

    def _safest_route(self, path: bytes) -> Route:
        route, *others = map(self._first_match, path_readings(path))
        # The origin may read the path in another way, under which it must not be cached.
        for other in others:
            guards = set(other.settings.bypass_cookies) - set(route.settings.bypass_cookies)
            is_stricter = other.check_access or other.keys is not None
            is_stricter |= bool(other.credential_fields) or other.settings.personal_by_default
            if guards or not other.cache or (is_stricter and other.partition != route.partition):
                return route.uncached
        return route

    def _first_match(self, path: bytes) -> Route:
        found = self._match(path)
        assert found and found.lastindex
        return self._routes[found.lastindex - 1]


class Routed(msgspec.Struct, gc=False):
    """All that the configuration makes of a request."""

    sender: Sender
    route: Route
    target: bytes
    """Without what the route drops, as are `fields`."""
    url: bytes
    fields: Fields
    passes: Reason | None
    """Why the route keeps the request away from the cache."""
    key_cookies: bytes = b""


class Router:
    """It never changes. A reload makes a new one."""

    def __init__(self, config: ProxyConfig, first: ProxyConfig | None = None) -> None:
        """`first` is the configuration that the proxy started with, if this is a later one."""
        first = first or config
        self.routes = [Route(s, config, first) for s in (*config.routes, config.default_route)]
        secret = [name.encode() for r in self.routes for name in r.settings.credential_query]
        self.credentials = (
            NameFilter(Globs(set(secret), ignore_case=True), None) if secret else None
        )
        self.purgers = Addresses(config.purge_from)
        self.usual_scheme = first.public_scheme.encode()
        self._plain_scheme = config.public_scheme.encode()
        self.trusted = Addresses(config.trusted_proxies)
        self._host_groups = len({route.hosts.patterns for route in self.routes})
        self._by_matches: dict[tuple[Route, ...], HostRoutes] = {}
        self.routes_for = Memo(self._routes_for, 1024).__getitem__

    def route(self, request: Request) -> Routed:
        sender = self.sender_of(request.fields, request.client, request.secure)
        route, target = self.routes_for(sender.host).place(request.target)
        fields, passes = route.shaped_fields(request.fields)
        url, cookies = target + self.url_suffix(sender, route), b""
        if route.keys is not None:
            cookies = route.keys.cookies_of(request.fields)
            url = route.keys.url(url, fields, cookies)
        return Routed(sender, route, target, url, fields, passes, cookies)

    def sender_of(self, fields: Fields, client: bytes, secure: bool) -> Sender:
        return sender_of(fields, client, b"https" if secure else self._plain_scheme, self.trusted)

    def url_suffix(self, sender: Sender, route: Route) -> bytes:
        """What follows the target in the URL under which a response is cached."""
        front = b"" if sender.scheme == self.usual_scheme else sender.scheme
        if sender.believed:
            front += _digest_of_believed(sender.believed)
        host = sender.host if route.preserve_host or sender.host_is_believed else b""
        return url_suffix(host, route.partition, front)

    def may_purge(self, request: Request) -> bool:
        claimed = claimed_addresses(request.fields, request.client, self.trusted)
        return all(map(self.purgers.has, claimed))

    def route_of(self, url: bytes) -> Route | None:
        """The route whose requests are cached under `url`. None if there is none any more."""
        target, host, partition = url_parts(url)
        if host:
            route: Route | None = self.routes_for(host).place(target)[0]
        else:
            path = path_readings(target)[0]
            possible = (r for r in self.routes if r.partition == partition or not r.settings.host)
            route = next(each for each in possible if each.paths.match(path))
            route = None if route.preserve_host else route
        if route is None or route.partition != partition or route.shaped_target(target) != target:
            return None
        return route if route.cache and route.origin is not None else None

    def cached_targets(self, target: bytes) -> set[bytes]:
        """The forms in which `target` may be cached, for any host."""
        path = path_readings(target)[0]
        return {route.shaped_target(target) for route in self.routes if route.paths.match(path)}

    def reach_of(self, host: bytes) -> Callable[[bytes], bool]:
        """A test of whether a cached URL is one that requests for `host` are served."""
        name, routes = host_name(host), self.routes_for(host)

        def reaches(url: bytes) -> bool:
            target, its_host, partition = url_parts(url)
            if its_host:
                return host_name(its_host) == name
            return routes.place(target)[0].partition == partition

        return reaches

    def _routes_for(self, host: bytes) -> HostRoutes:
        name, port = host_and_port(host)
        ports = [port] if port else DEFAULT_PORTS.values()
        matches = tuple(route for route in self.routes if route.hosts.match_host(name, ports))
        if matches not in self._by_matches:
            # Overlapping patterns can make many more sets of routes than there are patterns.
            if len(self._by_matches) >= 2 * self._host_groups:
                return HostRoutes(matches, known_paths=1)
            self._by_matches[matches] = HostRoutes(matches, MAX_KNOWN_PATHS // self._host_groups)
        return self._by_matches[matches]


@memoized
def _digest_of_believed(block: bytes) -> bytes:
    return b"+%x" % digest(tuple(lines_of(block)))
