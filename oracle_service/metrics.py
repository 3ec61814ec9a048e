"""The oracle's metrics. Each carries a `proxy` label: the name of the proxy that it is about.

The optimum, the bound, the shadows and the `compared` metrics count from the comparison's start.
"""

from oracle_service.session import Session
from oracle_service.telemetry import Metric
from policies import kernels

ORACLE_METRICS: list[Metric[Session]] = [
    Metric(
        "parsicache_comparable",
        "gauge",
        "1 while the compared metrics, the optimum and the shadows count the same requests from "
        "the same start.",
        lambda s: int(s.is_comparable),
    ),
    Metric(
        "parsicache_compared_accesses_total",
        "counter",
        "The proxy's cacheable requests since the comparison began.",
        lambda s: s.comparison.accesses,
    ),
    Metric(
        "parsicache_compared_misses_total",
        "counter",
        "The policy's misses on those: the figure to set against the optimum and the shadows.",
        lambda s: s.comparison.counts.misses,
    ),
    Metric(
        "parsicache_compared_refetches_total",
        "counter",
        "Those of its misses that followed a purge or an expiry.",
        lambda s: s.comparison.counts.refetches,
    ),
    Metric(
        "parsicache_compared_evictions_total",
        "counter",
        "The policy's evictions since the comparison began.",
        lambda s: s.comparison.counts.evictions,
    ),
    Metric(
        "parsicache_compared_queries_total",
        "counter",
        "The policy's queries since the comparison began.",
        lambda s: s.comparison.counts.queries,
    ),
    Metric(
        "parsicache_entries_at_start",
        "gauge",
        "The entries that the cache, the optimum and the shadows held when the comparison began.",
        lambda s: s.comparison.entries_at_start,
    ),
    Metric(
        "parsicache_optimal_misses_total",
        "counter",
        "Misses of Belady's rule so far: the optimum for equal sizes, and a baseline for others.",
        lambda s: s.scoreboard.optimal_misses,
    ),
    Metric(
        "parsicache_optimal_evictions_total",
        "counter",
        "Evictions of Belady's optimum, by which the paper's ratio divides. 0 once sizes differ.",
        lambda s: s.scoreboard.optimal_evictions,
    ),
    Metric(
        "parsicache_lower_bound_misses_total",
        "counter",
        "Misses that no policy could have avoided, with any sizes. For equal ones, Belady's.",
        lambda s: s.scoreboard.lower_bound_misses,
    ),
    Metric(
        "parsicache_sizes_differ",
        "gauge",
        "1 once objects of two sizes have been seen under a capacity in bytes.",
        lambda s: int(s.scoreboard.sizes_differ),
    ),
    Metric(
        "parsicache_shadows_complete",
        "gauge",
        "1 while the bound and the shadows have followed every access; 0 once they are estimates.",
        lambda s: int(s.scoreboard.complete),
    ),
    Metric(
        "parsicache_optimal_exact",
        "gauge",
        "1 while the optimum is exact; 0 once sizes differ, keys are sampled or accesses are lost.",
        lambda s: int(s.scoreboard.exact),
    ),
    Metric(
        "parsicache_shadow_misses_total",
        "counter",
        "Misses that another policy would have had.",
        lambda s: s.scoreboard.shadow_misses,
        "policy",
    ),
    Metric(
        "parsicache_resized_misses_total",
        "counter",
        "Misses that LRU would have had at a multiple of the capacity.",
        lambda s: s.scoreboard.resized_misses,
        "factor",
    ),
    Metric(
        "parsicache_shadow_sample_ratio",
        "gauge",
        "The share of keys that the optimum and the shadows follow.",
        lambda s: 1 / s.scoreboard.sampling,
    ),
    Metric(
        "parsicache_observed_accesses_total",
        "counter",
        "Accesses received.",
        lambda s: s.accesses,
    ),
    Metric(
        "parsicache_joined_at",
        "gauge",
        "The proxy's accesses before the comparison began.",
        lambda s: s.comparison.began_at,
    ),
    Metric(
        "parsicache_predictions_total",
        "counter",
        "Keys that the predictor was asked about.",
        lambda s: s.predictions,
    ),
    Metric(
        "parsicache_prediction_pairs_total",
        "counter",
        "Pairs of answers judged: right if the key predicted to return first did. Chance is half.",
        lambda s: s.runner.quality.pairs,
        "verdict",
    ),
    Metric(
        "parsicache_model_ready",
        "gauge",
        "0 while your model is loading, or its server is starting.",
        lambda s: int(s.runner.is_ready),
    ),
    Metric(
        "parsicache_model_faults_total",
        "counter",
        "Calls of your model that came to nothing: failed, nonsense, late or not-ready.",
        lambda s: s.runner.faults.counts,
        "kind",
    ),
    Metric(
        "parsicache_model_call_duration_seconds",
        "histogram",
        "Time that your model took to answer a query.",
        lambda s: s.runner.durations,
    ),
    Metric(
        "parsicache_history_accesses",
        "gauge",
        "The requests of --history that the predictor saw before the first, by that trace's name.",
        lambda s: {s.history.name: len(s.history)} if s.history else {},
        "history",
    ),
    Metric(
        "parsicache_predictor_clairvoyant",
        "gauge",
        "1 if the predictor reads the trace ahead.",
        lambda s: int(s.spec.factory.clairvoyant),
    ),
    Metric(
        "parsicache_oracle_kernels_info",
        "gauge",
        "Always 1. The state of the oracle's kernels, as in parsicache_kernels_info.",
        lambda s: {kernels.state(): 1},
        "state",
    ),
    Metric(
        "parsicache_trace_departures_total",
        "counter",
        "Requests that differ from a clairvoyant predictor's trace.",
        lambda s: s.departures,
    ),
]
