"""The proxy, assembled from its configuration."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from oracle_service.client import OracleClient
from policies.cache import Cache
from policies.capacity import Capacity
from policies.registry import PolicySpec, build_policy
from proxy.catalog.catalog import Index
from proxy.counters import Counters
from proxy.limits import Buffers, Limits
from proxy.pipeline.context import Parts
from proxy.pipeline.fast_path import FastPath
from proxy.pipeline.pipeline import Flow
from proxy.rules.forwarding import Site
from proxy.rules.freshness import Defaults
from proxy.server.access_log import AccessLog
from proxy.server.listener import Server
from proxy.stores.registry import StoreConfig, open_store
from proxy.upstream.origin import Origin


@dataclass(frozen=True)
class ProxyConfig:
    origin: str
    oracle: str
    policy: PolicySpec
    capacity: Capacity
    budget: int
    seed: int
    name: str = "proxy"
    oracle_timeout: float = 0.02
    oracle_token: str | None = field(default=None, repr=False)
    max_query_rate: float | None = None
    admin_token: str | None = field(default=None, repr=False)
    origin_ca: str | None = None
    access_log: str | None = None
    preserve_host: bool = False
    public_scheme: str = "http"
    store: StoreConfig = field(default_factory=StoreConfig)
    defaults: Defaults = field(default_factory=Defaults)
    limits: Limits = field(default_factory=Limits)

    @property
    def site(self) -> Site:
        url = urlsplit(self.origin)
        address = (part.encode() for part in (url.scheme, url.netloc.lower(), url.path.rstrip("/")))
        scheme, authority, base_path = address
        return Site(scheme, authority, base_path, self.preserve_host, self.public_scheme.encode())


class Proxy:
    def __init__(self, config: ProxyConfig, clock: Callable[[], float] = time.time) -> None:
        self.config = config
        limits, site = config.limits, config.site
        buffers = Buffers(limits.max_buffered)
        policy = build_policy(
            config.policy,
            config.capacity,
            config.budget,
            config.seed,
            live_limit=limits.max_entries,
        )
        self.cache = Cache(policy)
        self.counters = Counters()
        self.store = open_store(config.store, config.name, site.identity, buffers)
        self.oracle = OracleClient(
            config.oracle,
            config.name,
            config.capacity,
            config.oracle_timeout,
            config.oracle_token,
            config.max_query_rate,
            config.policy.text,
        )
        self.oracle.on_unclaimed = self.cache.hear_late
        self.index = Index(self.cache, self.store, self.oracle)
        origin = Origin(urlsplit(config.origin), limits.origin_timeout, config.origin_ca)
        self.flow = Flow(
            Parts(
                self.index,
                origin,
                self.oracle,
                site,
                config.defaults,
                limits,
                buffers,
                self.counters,
                clock,
            )
        )
        self.access_log = AccessLog(config.access_log) if config.access_log else None
        self.server = Server(
            self.flow.respond,
            FastPath(self.flow.parts).answer,
            limits,
            self.counters,
            self.access_log,
        )
        self.oracle.feed.crowded = lambda: len(self.server.connections) > 1
