"""The proxy, assembled from its configuration."""

import asyncio
from functools import partial

from oracle_service.client import OracleClient
from policies.registry import build_cache
from proxy.catalog.catalog import Catalog
from proxy.catalog.purge_group import PurgeGroup
from proxy.clock import Clock
from proxy.config.ceiling import CONNECTION, max_entries, memory_ceiling
from proxy.config.partitions import store_identity
from proxy.config.revision import revised
from proxy.config.router import Router
from proxy.config.settings import ProxyConfig
from proxy.experiment import Experiment
from proxy.http.tls import server_context
from proxy.limits import Buffers
from proxy.pipeline.context import Context
from proxy.pipeline.pipeline import Pipeline
from proxy.pipeline.short.hits import FastPath
from proxy.server.listener import Server
from proxy.stores.redis.stream import Stream
from proxy.stores.registry import open_store, position_path
from proxy.upstream.origins import Origins, client_context


class Proxy:
    """It is made, and configured again, inside the event loop."""

    def __init__(
        self, config: ProxyConfig, clock: Clock | None = None, experiment: Experiment | None = None
    ) -> None:
        clock = clock or Clock()
        self.config = self._first_config = config
        self.experiment = experiment
        self.next_experiment: asyncio.Future[Experiment] = asyncio.Future()
        """Whoever runs this proxy replaces it with one for that experiment."""
        limits = config.limits
        self.buffers = Buffers(limits.max_buffered)
        self.cache = build_cache(
            config.policy,
            config.capacity,
            config.budget,
            config.seed,
            live_limit=max_entries(config),
        )
        room = config.capacity.amount if config.capacity.in_bytes else 0
        site = store_identity(config)
        self.store = open_store(config.store, config.name, site, self.buffers, room)
        self.oracle = _oracle_client(config, clock, experiment)
        self.catalog = Catalog(
            self.cache, self.store, self.oracle, clock, self.buffers, config.store.memory_tier
        )
        self.backlog = self.buffers.backlog
        self.origins = Origins(self.backlog)
        context = Context(Router(config), self.catalog, self.buffers, clock, self.origins)
        context.purge_group = self.purge_group = _purge_group(config, site)
        self.context, self.counters, self.access_log = context, context.counters, context.access_log
        self.pipeline = Pipeline(context)
        self._fast_path = FastPath(context, self.pipeline.coalescer)
        answer = self._fast_path.answer_in_group if self.purge_group else self._fast_path.answer
        self.server = Server(answer, self.pipeline.respond, limits, self.counters, self.backlog)
        self.oracle.feed.crowded = self.server.is_crowded
        self.reloads = {"applied": 0, "refused": 0}
        self.rechecking: asyncio.Task[None] | None = None
        self._configure(config)

    def reload(self, config: ProxyConfig) -> None:
        """Take on all of `config` that needs no restart. Raises InputError, and changes nothing."""
        self._configure(config)
        if self.rechecking is not None:
            self.rechecking.cancel()
        self.rechecking = asyncio.create_task(self.catalog.recheck_all())

    def memory_in_use(self) -> int:
        """Roughly, from its own counts, and without what the program takes in any case."""
        catalog, table = self.catalog, self.catalog.table
        bodies = table.body_bytes if self.config.store.in_memory else catalog.bodies.tier.used
        transit = self.buffers.used + self.backlog.used
        return bodies + table.metadata_bytes + transit + len(self.server.connections) * CONNECTION

    def _configure(self, config: ProxyConfig) -> None:
        # What can fail comes first.
        router = Router(config, self._first_config)
        origins = {name: (each, client_context(each)) for name, each in config.origins.items()}
        tls = server_context(config.tls_cert, config.tls_key) if config.tls_cert else None
        self.access_log.configure(config.access_log, config.access_log_format)

        self.config = config
        self.context.follow(router)
        fixed_hosts = {r.origin: r.fixed_host for r in reversed(router.routes) if r.fixed_host}
        self.origins.configure(origins, fixed_hosts)
        self.store.claim_sources((route.partition, route.sources) for route in router.routes)
        self.catalog.follow(partial(revised, router))
        self._fast_path.follow(router)
        self.server.limits, self.server.tls = config.limits, tls
        self.server.trusted, self.access_log.credentials = router.trusted, router.credentials
        self.buffers.resize(config.limits.max_buffered)
        self.ceiling = memory_ceiling(config)


def _oracle_client(
    config: ProxyConfig, clock: Clock, experiment: Experiment | None
) -> OracleClient:
    client = OracleClient(
        config.oracle,
        config.name,
        config.capacity,
        config.oracle_timeout,
        config.oracle_token,
        config.max_query_rate,
        config.policy.text,
        None if experiment is None else config.seed,
        config.describe_requests,
    )
    if config.describe_requests:
        client.feed.time_of = experiment.time_of if experiment else lambda _: clock.wall()
    return client


def _purge_group(config: ProxyConfig, site: str) -> PurgeGroup | None:
    if config.purge_group is None:
        return None
    stream = Stream(config.purge_group)
    return PurgeGroup(stream, position_path(config.store, config.name, site, stream.key))
