"""Choosing a request's route, and the URL under which its response is cached.

Routing has two halves, so that each can be remembered. What follows from a request's fields is a
`Caller`, which lasts while a connection sends the same fields. What follows from its target is
kept in the `HostRoutes`, for the targets seen last.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from proxy.config.partitions import digest
from proxy.config.route import Route
from proxy.config.settings import ProxyConfig
from proxy.http.message import Request
from proxy.rules.fields import Fields
from proxy.rules.memo import Memo
from proxy.rules.reasons import Reason
from proxy.rules.reuse import traits_of
from proxy.rules.senders import Addresses, Sender, claimed_addresses, sender_of
from proxy.rules.shaping import has_cookie
from proxy.rules.spelling import host_name, path_readings
from proxy.rules.urls import url_parts, url_suffix
from proxy.rules.vary import Names

MAX_KNOWN_TARGETS, MAX_KNOWN_LENGTH = 4096, 512
MAX_KNOWN_ROUTES = 4
"""For each caller."""


class HostRoutes:
    """The routes that can match one host, in order. The last matches every path."""

    def __init__(self, routes: tuple[Route, ...], known_targets: int) -> None:
        self._routes = routes
        self.place = Memo(self._place, known_targets, MAX_KNOWN_LENGTH).__getitem__
        """Gives a target's route, and the target without what that route drops."""

    def _place(self, target: bytes) -> tuple[Route, bytes]:
        route = self._routes[0] if len(self._routes) == 1 else self._route_for(target)
        return route, route.shaped_target(target)

    def _route_for(self, target: bytes) -> Route:
        route, *others = map(self._first_match, path_readings(target))
        # The origin may read the path in another way, under which it must not be cached.
        for other in others:
            guards = set(other.settings.bypass_cookies) - set(route.settings.bypass_cookies)
            if guards or not other.cache:
                return route.uncached
        return route

    def _first_match(self, path: bytes) -> Route:
        return next(route for route in self._routes if route.paths.match(path))


@dataclass(slots=True)
class Shaped:
    """A GET's or a HEAD's fields under one route."""

    fields: Fields
    traits: int
    url_suffix: bytes
    passes: Reason | None
    """Why the route keeps the request away from the cache."""
    variants: dict[Names, bytes] = field(default_factory=dict)
    """For whoever wants to remember the variants that these fields select."""


@dataclass(slots=True)
class Caller:
    """All that follows from a request's fields and its connection, whatever its target."""

    router: "Router"
    sender: Sender
    routes: HostRoutes
    fields: Fields
    by_route: dict[Route, Shaped]

    def under(self, route: Route) -> Shaped:
        if (shaped := self.by_route.get(route)) is None:
            passes, cookies = None, self.fields.values.get(b"cookie")
            if not route.cache:
                passes = Reason.ROUTE
            elif cookies and route.bypass_cookies and has_cookie(cookies, route.bypass_cookies):
                passes = Reason.BYPASS_COOKIE
            fields = route.shaped_fields(self.fields)
            shaped = Shaped(fields, traits_of(fields), self._url_suffix(route), passes)
            if len(self.by_route) >= MAX_KNOWN_ROUTES:
                self.by_route.clear()
            self.by_route[route] = shaped
        return shaped

    def _url_suffix(self, route: Route) -> bytes:
        sender = self.sender
        front = b"" if sender.scheme == self.router.usual_scheme else sender.scheme
        if sender.believed:
            front += b"+%x" % digest(sender.believed)
        host = sender.host if route.preserve_host or sender.host_is_believed else b""
        return url_suffix(host, route.partition, front)


class Router:
    """It never changes. A reload makes a new one."""

    def __init__(self, config: ProxyConfig, first: ProxyConfig | None = None) -> None:
        """`first` is the configuration that the proxy started with, if this is a later one."""
        first = first or config
        self.routes = [Route(s, config, first) for s in (*config.routes, config.default_route)]
        self.purgers = Addresses(config.purge_from)
        self.usual_scheme = first.public_scheme.encode()
        self._plain_scheme = config.public_scheme.encode()
        self._trusted = Addresses(config.trusted_proxies)
        self._host_groups = len({route.hosts.patterns for route in self.routes})
        self._by_matches: dict[tuple[Route, ...], HostRoutes] = {}
        self.routes_for = Memo(self._routes_for, 1024).__getitem__

    def caller_of(self, request: Request) -> Caller:
        caller: Caller | None = request.memo
        if caller is None or caller.router is not self:
            scheme = b"https" if request.secure else self._plain_scheme
            sender = sender_of(request.fields, request.client, scheme, self._trusted)
            routes = self.routes_for(sender.host)
            caller = request.memo = Caller(self, sender, routes, request.fields, {})
        return caller

    def may_purge(self, request: Request) -> bool:
        claimed = claimed_addresses(request.fields, request.client, self._trusted)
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
        name = host_name(host)
        matches = tuple(route for route in self.routes if route.hosts.match(name))
        if matches not in self._by_matches:
            # Overlapping patterns can make many more sets of routes than there are patterns.
            if len(self._by_matches) >= 2 * self._host_groups:
                return HostRoutes(matches, known_targets=1)
            self._by_matches[matches] = HostRoutes(matches, MAX_KNOWN_TARGETS // self._host_groups)
        return self._by_matches[matches]
