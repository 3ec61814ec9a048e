"""What the dashboard shows. Every expression adds up the replicas chosen in `$proxy`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Panel:
    title: str
    help: str
    unit: str
    series: dict[str, str]
    """Expressions by their legend."""
    width: int = 8
    stat: bool = False


def select(metric: str, labels: str = "") -> str:
    return f'parsicache_{metric}{{proxy=~"$proxy"{labels and "," + labels}}}'


def rate(counter: str, labels: str = "", by: str = "") -> str:
    grouping = f" by ({by}) " if by else ""
    return f"sum{grouping}(rate({select(f'{counter}_total', labels)}[$__rate_interval]))"


def in_range(counter: str, labels: str = "") -> str:
    """Unlike a counter's own value, this survives a restart of either service."""
    return f"sum(increase({select(f'{counter}_total', labels)}[$__range]))"


def quantile(share: float, histogram: str, by: str = "") -> str:
    buckets = f"rate({select(f'{histogram}_seconds_bucket')}[$__rate_interval])"
    return f"histogram_quantile({share}, sum by (le{by and ', ' + by}) ({buckets}))"


def exact_or_estimate(expression: str) -> str:
    """Labels a figure that rests on the optimum with its `kind`."""
    exact = f"min({select('optimal_exact')})"
    return " or ".join(
        f'label_replace(({expression}) and on () ({exact} == {value}), "kind", "{kind}", "", "")'
        for value, kind in ((1, "exact"), (0, "estimate"))
    )


MISSES = rate("policy_misses")
LRU = in_range("shadow_misses", 'policy="lru"')

GLANCE = [
    Panel(
        "Hit ratio",
        "The share of all requests in the time range that were fresh hits.",
        "percentunit",
        {"hits": in_range("requests", 'result="hit"') + " / " + in_range("requests")},
        6,
        stat=True,
    ),
    Panel(
        "Misses over Belady's",
        "1 is optimal. It is an estimate when sizes differ, keys are sampled or accesses are shed.",
        "suffix:×",
        {
            "{{kind}}": exact_or_estimate(
                f"{in_range('policy_misses')} / {in_range('optimal_misses')}"
            )
        },
        6,
        stat=True,
    ),
    Panel(
        "Queries a miss",
        "Keys that the oracle was asked about for each miss, beside the budget.",
        "none",
        {
            "asked": f"{in_range('oracle_queries')} / {in_range('policy_misses')}",
            "budget": f"max({select('budget')})",
        },
        6,
        stat=True,
    ),
    Panel(
        "Misses saved over LRU",
        "The share of LRU's misses that this policy avoided. Below 0, LRU would do better.",
        "percentunit",
        {"saved": f"1 - {in_range('policy_misses')} / {LRU}"},
        6,
        stat=True,
    ),
]
ALTERNATIVES = [
    Panel(
        "This policy against the shadows",
        "Misses a second here, and under other policies on the same requests.",
        "ops",
        {
            "this cache": MISSES,
            "{{policy}}": rate("shadow_misses", by="policy"),
            "Belady ({{kind}})": exact_or_estimate(rate("optimal_misses")),
        },
        12,
    ),
    Panel(
        "Half and twice the capacity",
        "LRU's miss ratio at other capacities: a guide to whether memory would help.",
        "percentunit",
        {
            "{{factor}} × capacity": rate("resized_misses", by="factor")
            + " / on () group_left "
            + rate("observed_accesses")
        },
        12,
    ),
]
ORACLE = [
    Panel(
        "Prediction quality",
        "Of two keys asked about, how often the one predicted to return first did. Chance is 50%.",
        "percentunit",
        {
            "in the right order": rate("prediction_pairs", 'verdict="right"')
            + " / "
            + rate("prediction_pairs")
        },
    ),
    Panel(
        "Phases, chains and fallbacks",
        "Phases and chains are a marking policy's. A fallback sets predictions aside for safety.",
        "ops",
        {name: rate(name) for name in ("phases", "chains", "fallbacks", "evictions")},
    ),
    Panel(
        "Queries",
        "Keys asked about each second, and accesses that the oracle was never sent.",
        "ops",
        {"keys asked": rate("oracle_queries"), "accesses dropped": rate("accesses_dropped")},
    ),
    Panel(
        "Oracle latency",
        "From a query to its answer. A miss spends this while it waits for the origin.",
        "s",
        {f"p{share * 100:g}": quantile(share, "oracle_call_duration") for share in (0.5, 0.99)},
    ),
    Panel(
        "Oracle calls",
        "Calls by outcome. Skipped ones met an open breaker, throttled ones the query cap.",
        "ops",
        {"{{outcome}}": rate("oracle_calls", by="outcome")},
    ),
    Panel(
        "Oracle breaker",
        "On while a proxy has stopped calling the oracle, and evicts without predictions.",
        "bool_on_off",
        {"{{proxy}}": f"1 - {select('oracle_up')}"},
    ),
]
TRAFFIC = [
    Panel(
        "Requests",
        "Requests a second, by result.",
        "reqps",
        {"{{result}}": rate("requests", by="result")},
    ),
    Panel(
        "Latency by result",
        "The 99th percentile of the time to a response's head. Hits from memory count as instant.",
        "s",
        {"{{result}}": quantile(0.99, "request_duration", "result")},
    ),
    Panel(
        "Bypasses",
        "Responses that were not stored, by reason.",
        "reqps",
        {"{{reason}}": rate("bypasses", by="reason")},
    ),
    Panel(
        "Store up",
        "Off while a proxy cannot use its store, and answers from the origin.",
        "bool_on_off",
        {"{{proxy}}": select("store_up")},
    ),
    Panel(
        "Store errors and removals",
        "Failed store commands, and entries that left for another cause than eviction.",
        "ops",
        {"store errors": rate("store_errors"), "{{cause}}": rate("removals", by="cause")},
    ),
    Panel(
        "Origin",
        "Requests sent to the origin, and those that failed, by kind.",
        "reqps",
        {"sent": rate("origin_requests"), "{{kind}}": rate("origin_errors", by="kind")},
    ),
]

ROWS = {
    "At a glance": GLANCE,
    "What else would do": ALTERNATIVES,
    "The oracle": ORACLE,
    "Traffic, store and origin": TRAFFIC,
}
