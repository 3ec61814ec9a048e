"""The most memory that a proxy can take, as a formula of its settings.

Each term is a bound that some part of the proxy keeps. `benchmarks/hostile.py` presses on all of
them at once, and `docs/operating.md` explains them.
"""

from dataclasses import dataclass

from policies.capacity import readable_size
from proxy.backlog import CONNECTION_ALLOWANCE, LEAST_SIZE
from proxy.config.settings import ProxyConfig
from proxy.limits import MAX_OBJECT_IN_MEMORY, MAX_REFUSED, metadata_limit

PROGRAM = 192 * 2**20
"""The code, its memos, the access log's queue, idle origin connections and unattended fetches."""
CONNECTION = 64 * 1024
"""The objects of a client's connection, of its request, and of the origin's connection for it."""
TLS = 224 * 1024
"""A handshake, or OpenSSL's state with the records that wait for the socket."""
SLACK = 1.25
"""For gaps between allocations, and for what a policy remembers of keys that have left."""

USUAL_MAX_ENTRIES, LEAST_MAX_ENTRIES = 2_000_000, 250_000


@dataclass(frozen=True)
class Ceiling:
    bodies: int
    entries: int
    in_transit: int
    connections: int

    @property
    def total(self) -> int:
        return PROGRAM + self.bodies + self.entries + self.in_transit + self.connections

    def __str__(self) -> str:
        store = "--capacity or --memory-tier"
        terms = (
            f"{readable_size(self.bodies)} of bodies ({store})",
            f"{readable_size(self.entries)} of entries (--max-entries)",
            f"{readable_size(self.in_transit)} in transit (--max-buffered)",
            f"{readable_size(self.connections)} of connections (--max-connections)",
            f"{readable_size(PROGRAM)} of program",
        )
        return f"{readable_size(self.total)} = {' + '.join(terms)}"


def memory_ceiling(config: ProxyConfig) -> Ceiling:
    limits = config.limits
    # A body that arrives for the memory store is there before its victims have left.
    filling = limits.max_buffered * (2 if config.store.in_memory else 1)
    urls = [url.lower() for origin in config.origins.values() for url in origin.servers]
    follows = any(route.follow_redirects for route in (*config.routes, config.default_route))
    tls_sides = bool(config.tls_cert) + (follows or any(url.startswith("https:") for url in urls))
    each = CONNECTION + CONNECTION_ALLOWANCE + tls_sides * TLS
    return Ceiling(
        int(SLACK * _bodies(config)),
        int(SLACK * metadata_limit(max_entries(config))),
        filling + max(limits.max_buffered, LEAST_SIZE),
        each * (limits.max_connections + MAX_REFUSED),
    )


def max_entries(config: ProxyConfig) -> int:
    """By default it follows the capacity, or empty responses would take many times that."""
    store, capacity = config.store, config.capacity
    if config.limits.max_entries is not None:
        return config.limits.max_entries
    if not capacity.in_bytes or not (store.in_memory or store.on_disk):
        return USUAL_MAX_ENTRIES
    share = capacity.amount // (4096 if store.on_disk else 1024)
    return min(USUAL_MAX_ENTRIES, max(LEAST_MAX_ENTRIES, share))


def _bodies(config: ProxyConfig) -> int:
    if not config.store.in_memory:
        return config.store.memory_tier
    if config.capacity.in_bytes:
        return config.capacity.amount
    usual = config.limits.max_object_size or MAX_OBJECT_IN_MEMORY
    largest = max(r.max_object_size or usual for r in (*config.routes, config.default_route))
    return min(config.capacity.amount, max_entries(config)) * largest
