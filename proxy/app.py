"""The proxy, assembled from its configuration."""

import time
from collections.abc import Callable
from urllib.parse import urlsplit

from oracle_service.client import OracleClient
from policies.cache import Cache
from policies.registry import build_policy
from proxy.catalog.catalog import Catalog
from proxy.config.route import Router
from proxy.config.settings import ProxyConfig
from proxy.counters import Counters
from proxy.limits import Buffers
from proxy.pipeline.context import Context
from proxy.pipeline.fast_path import FastPath
from proxy.pipeline.pipeline import Pipeline
from proxy.server.access_log import AccessLog
from proxy.server.listener import Server
from proxy.stores.registry import open_store
from proxy.upstream.errors import Failures
from proxy.upstream.origin import Origin


class Proxy:
    def __init__(self, config: ProxyConfig, clock: Callable[[], float] = time.time) -> None:
        self.config = config
        limits, router = config.limits, Router(config)
        self.buffers = Buffers(limits.max_buffered)
        self.counters = Counters()
        self.cache = Cache(
            build_policy(
                config.policy,
                config.capacity,
                config.budget,
                config.seed,
                live_limit=limits.max_entries,
            )
        )
        self.store = open_store(
            config.store, config.name, router.default.site.identity, self.buffers
        )
        self.oracle = OracleClient(
            config.oracle,
            config.name,
            config.capacity,
            config.oracle_timeout,
            config.oracle_token,
            config.max_query_rate,
            config.policy.text,
        )
        self.catalog = Catalog(self.cache, self.store, self.oracle, clock)
        self.origin_failures = Failures()
        self.origin = Origin(urlsplit(config.origin), self.origin_failures, config.origin_ca)
        context = Context(router, self.catalog, self.origin, self.buffers, self.counters, clock)
        self.pipeline = Pipeline(context)
        self.access_log = AccessLog(config.access_log) if config.access_log else None
        self.server = Server(
            self.pipeline.respond, FastPath(context).answer, limits, self.counters, self.access_log
        )
        self.oracle.feed.crowded = lambda: len(self.server.connections) > 1
