"""The proxy's metrics."""

from oracle_service.telemetry import Metric
from policies import kernels
from policies.paper.marking import Marking
from proxy.app import Proxy


def _marking(proxy: Proxy) -> Marking | None:
    policy = proxy.cache.policy
    return policy if isinstance(policy, Marking) else None


PROXY_METRICS: list[Metric[Proxy]] = [
    Metric(
        "parsicache_requests_total",
        "counter",
        "Requests answered: hit, miss, revalidated, stale, bypass or error.",
        lambda p: p.counters.requests,
        "result",
    ),
    Metric(
        "parsicache_request_duration_seconds",
        "histogram",
        "Time from a request's head to its response's head. Fast hits are counted as 0.",
        lambda p: p.counters.latency,
        "result",
    ),
    Metric(
        "parsicache_fast_hits_total",
        "counter",
        "Hits answered as soon as they were read, with nothing to wait for.",
        lambda p: p.counters.fast_hits,
    ),
    Metric(
        "parsicache_accesses_total",
        "counter",
        "Cacheable requests: the clock of the policy and the predictor.",
        lambda p: p.oracle.feed.accesses,
    ),
    Metric(
        "parsicache_policy_misses_total",
        "counter",
        "Accesses whose key was not resident.",
        lambda p: p.catalog.misses,
    ),
    Metric(
        "parsicache_policy_refetches_total",
        "counter",
        "Policy misses that followed a purge or an expiry, of which the bound knows nothing.",
        lambda p: p.catalog.refetches,
    ),
    Metric(
        "parsicache_miss_causes_total",
        "counter",
        "Requests that the cache did not answer, by cause: first-sight, evicted and so on.",
        lambda p: p.counters.miss_causes,
        "cause",
    ),
    Metric(
        "parsicache_collapsed_total",
        "counter",
        "Misses that shared another request's fetch.",
        lambda p: p.counters.collapsed,
    ),
    Metric(
        "parsicache_slices_total",
        "counter",
        "Slices of large objects that responses were joined from: hit or miss.",
        lambda p: p.counters.slices,
        "result",
    ),
    Metric(
        "parsicache_bypasses_total",
        "counter",
        "Responses that were not stored.",
        lambda p: p.counters.bypasses,
        "reason",
    ),
    Metric(
        "parsicache_declined_total",
        "counter",
        "Misses that the policy chose not to store, because what it holds is worth more.",
        lambda p: p.cache.declined,
    ),
    Metric(
        "parsicache_refusals_total",
        "counter",
        "Requests refused as malformed, or as over a limit.",
        lambda p: p.counters.refusals,
        "status",
    ),
    Metric(
        "parsicache_evictions_total",
        "counter",
        "Entries evicted by the policy to make room.",
        lambda p: p.cache.evictions,
    ),
    Metric(
        "parsicache_removals_total",
        "counter",
        "Entries that left otherwise: expired, purged, invalidated, replaced, vanished, variants, "
        "or forbidden by new rules.",
        lambda p: p.catalog.removals,
        "cause",
    ),
    Metric(
        "parsicache_entries", "gauge", "Responses cached.", lambda p: len(p.catalog.table.entries)
    ),
    Metric(
        "parsicache_body_bytes",
        "gauge",
        "Bytes of cached bodies.",
        lambda p: p.catalog.table.body_bytes,
    ),
    Metric(
        "parsicache_capacity",
        "gauge",
        "The capacity, in objects or bytes.",
        lambda p: {"bytes" if p.cache.capacity.in_bytes else "objects": p.cache.capacity.amount},
        "unit",
    ),
    Metric(
        "parsicache_policy_info",
        "gauge",
        "Always 1; the label names the policy.",
        lambda p: {p.config.policy.text: 1},
        "policy",
    ),
    Metric(
        "parsicache_kernels_info",
        "gauge",
        "Always 1. The state is compiled; off, by PARSICACHE_KERNELS; or missing, until parsicache "
        "is installed with a C compiler at hand.",
        lambda p: {kernels.state(): 1},
        "state",
    ),
    Metric(
        "parsicache_budget", "gauge", "Keys that one miss may ask about.", lambda p: p.config.budget
    ),
    Metric(
        "parsicache_oracle_queries_total",
        "counter",
        "Keys asked about. A policy that needs every key's prediction is charged one an access.",
        lambda p: p.catalog.counts().queries,
    ),
    Metric(
        "parsicache_oracle_keys_asked_total",
        "counter",
        "Keys sent in queries, whatever the policy.",
        lambda p: p.oracle.keys_asked,
    ),
    Metric(
        "parsicache_oracle_calls_total",
        "counter",
        "Calls that asked: ok, timeout, error; or, never sent, skipped or throttled.",
        lambda p: p.oracle.calls.outcomes,
        "outcome",
    ),
    Metric(
        "parsicache_oracle_late_answers_total",
        "counter",
        "Calls that timed out and were answered after all. A policy may still use those answers.",
        lambda p: p.oracle.calls.late_answers,
    ),
    Metric(
        "parsicache_oracle_call_duration_seconds",
        "histogram",
        "Time from a query to its answer, or to its timeout.",
        lambda p: p.oracle.calls.latency,
    ),
    Metric(
        "parsicache_oracle_up",
        "gauge",
        "1 while the oracle is asked; 0 while the breaker is open.",
        lambda p: int(p.oracle.available),
    ),
    Metric(
        "parsicache_accesses_dropped_total",
        "counter",
        "Accesses that the oracle was never sent: lost while it was away, or shed at saturation.",
        lambda p: p.oracle.feed.dropped,
    ),
    Metric(
        "parsicache_phases_total",
        "counter",
        "Phases begun by a marking policy.",
        lambda p: marking.phases if (marking := _marking(p)) else 0,
    ),
    Metric(
        "parsicache_chains_total",
        "counter",
        "Eviction chains begun by a marking policy. Evictions over chains is their mean length.",
        lambda p: marking.chains_reaching[1] if (marking := _marking(p)) else 0,
    ),
    Metric(
        "parsicache_fallbacks_total",
        "counter",
        "Evictions for which the policy set predictions aside to keep its guarantee.",
        lambda p: p.cache.policy.fallbacks,
    ),
    Metric(
        "parsicache_origin_requests_total",
        "counter",
        "Requests sent to the origin.",
        lambda p: p.origins.requests,
    ),
    Metric(
        "parsicache_origin_retries_total",
        "counter",
        "Requests that were tried again on another server.",
        lambda p: p.origins.retries,
    ),
    Metric(
        "parsicache_origin_server_up",
        "gauge",
        "1 unless the server is failing its health checks, or its requests.",
        lambda p: {s.name: int(s.health.up) for o in p.origins.current for s in o.servers},
        "server",
    ),
    Metric(
        "parsicache_origin_queued",
        "gauge",
        "Requests that wait for a connection to an origin at its `max_connections`.",
        lambda p: {origin.name: origin.gate.queued for origin in p.origins.current},
        "origin",
    ),
    Metric(
        "parsicache_origin_errors_total",
        "counter",
        "Failed fetches: unreachable, tls, timeout, closed, malformed, or busy (no connection).",
        lambda p: p.origins.failures.counts,
        "kind",
    ),
    Metric(
        "parsicache_store_up",
        "gauge",
        "1 while the store answers.",
        lambda p: int(p.store.available),
    ),
    Metric(
        "parsicache_purge_group_out_of_touch",
        "gauge",
        "1 while it has not heard from its purge group for a second, and so trusts no older entry.",
        lambda p: int(p.purge_group is not None and not p.purge_group.is_in_touch()),
    ),
    Metric(
        "parsicache_store_taking_stock",
        "gauge",
        "1 until the entries of an earlier run have all been found.",
        lambda p: int(p.store.taking_stock),
    ),
    Metric(
        "parsicache_memory_tier_bytes",
        "gauge",
        "Bytes of bodies from disk or Redis that are kept in memory too.",
        lambda p: p.catalog.bodies.tier.used,
    ),
    Metric(
        "parsicache_store_errors_total",
        "counter",
        "Store commands that failed, and records found damaged.",
        lambda p: p.store.errors,
    ),
    Metric(
        "parsicache_connections",
        "gauge",
        "Open client connections.",
        lambda p: len(p.server.connections),
    ),
    Metric(
        "parsicache_fetches_in_flight",
        "gauge",
        "Cacheable fetches under way.",
        lambda p: p.catalog.tickets.open,
    ),
    Metric(
        "parsicache_access_log_dropped_total",
        "counter",
        "Lines that could not be written to the access log.",
        lambda p: p.access_log.dropped,
    ),
    Metric(
        "parsicache_reloads_total",
        "counter",
        "Reloads of the configuration: applied or refused.",
        lambda p: p.reloads,
        "outcome",
    ),
    Metric(
        "parsicache_buffered_bytes",
        "gauge",
        "Bytes of bodies held on their way into the store, and the backlog.",
        lambda p: p.buffers.used + p.backlog.used,
    ),
    Metric(
        "parsicache_backlog_bytes",
        "gauge",
        "Bytes that wait for a client or an origin, evicted bodies that are being read included.",
        lambda p: p.backlog.used,
    ),
    Metric(
        "parsicache_metadata_bytes",
        "gauge",
        "About the memory that entries take without their bodies.",
        lambda p: p.catalog.table.metadata_bytes,
    ),
    Metric(
        "parsicache_memory_ceiling_bytes",
        "gauge",
        "The most memory that the proxy can take with its settings, without its oracle.",
        lambda p: p.ceiling.total,
    ),
    Metric(
        "parsicache_shed_total",
        "counter",
        "What was given up to stay under that ceiling: an evicted-body or a connection.",
        lambda p: p.counters.shed,
        "what",
    ),
]
