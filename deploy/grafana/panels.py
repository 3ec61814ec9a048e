"""What the dashboard shows.

Expressions add up the proxies that are chosen in `$proxy`, except in the row "Side by side".
"""

from dataclasses import dataclass

THIS_CACHE = "this cache, "
"""Followed by its policy, this is the legend of the line that is drawn thick."""


@dataclass(frozen=True)
class Panel:
    title: str
    help: str
    unit: str
    series: dict[str, str]
    """Expressions by their legend."""
    width: int = 8
    stat: bool = False
    by_policy: bool = False
    """Its lines are named after policies, and have their colours."""


def select(metric: str, labels: str = "") -> str:
    return f'parsicache_{metric}{{proxy=~"$proxy"{labels and "," + labels}}}'


def rate(counter: str, labels: str = "", by: str = "") -> str:
    grouping = f" by ({by}) " if by else ""
    return f"sum{grouping}(rate({select(f'{counter}_total', labels)}[$__rate_interval]))"


def total(counter: str, labels: str = "", by: str = "", only: str = "") -> str:
    """Since each proxy started, as in `/stats`.

    `increase()` would leave out whatever came before the first scrape, which is when most misses
    are, and would extrapolate the rest.
    """
    grouping = f" by ({by}) " if by else ""
    return f"sum{grouping}({select(f'{counter}_total', labels)}{only})"


def misses_over(counter: str, labels: str = "", by: str = "") -> str:
    """The proxies' misses over a count of the oracle's.

    An oracle that has restarted has counted less, so then both are estimated for the time range.
    """
    whole = f" and on (proxy) {select('joined_at')} == 0"
    exact = f"{total('policy_misses', by=by, only=whole)} / {total(counter, labels, by, whole)}"
    ours, theirs = (
        f"sum{f' by ({by}) ' if by else ''}(increase({each}[$__range]))"
        for each in (select("policy_misses_total"), select(f"{counter}_total", labels))
    )
    return f"({exact} or {ours} / {theirs})"


def over_the_bound(by: str = "") -> str:
    """The two services are scraped at different moments, which must not show as a ratio below 1."""
    return f"clamp_min({misses_over('lower_bound_misses', by=by)}, 1)"


def quantile(share: float, histogram: str, by: str = "") -> str:
    buckets = f"rate({select(f'{histogram}_seconds_bucket')}[$__rate_interval])"
    return f"histogram_quantile({share}, sum by (le{by and ', ' + by}) ({buckets}))"


def by_kind_of_bound(expression: str) -> str:
    """Labels a figure that rests on the lower bound with what that bound is at present."""
    certainty = f"min({select('optimal_exact')}) + min({select('shadows_complete')})"
    kinds = ((2, "Belady, exact"), (1, "lower bound"), (0, "lower bound, estimated"))
    return " or ".join(
        f'label_replace(({expression}) and on () ({certainty} == {n}), "kind", "{kind}", "", "")'
        for n, kind in kinds
    )


def once_full(expression: str) -> str:
    """Until something has been evicted or declined, every policy does alike."""
    return f"({expression}) and on () ({total('evictions')} + {total('declined')} > 0)"


def saved_over(policy: str) -> str:
    return once_full("1 - " + misses_over("shadow_misses", f'policy="{policy}"'))


def for_each_proxy(counter: str, over: str) -> dict[str, str]:
    return {"{{proxy}}": f"{total(counter, by='proxy')} / {total(over, by='proxy')}"}


def queries_a_miss(by: str = "") -> str:
    """A miss asks before its answer is known to be cacheable, so the policy's misses are too few.

    Requests are too few where one of them misses several slices. The larger count is taken.
    """
    cacheable = total("policy_misses", by=by)
    fetches = total("miss_causes", 'cause!="collapsed"', by)
    return f"{total('oracle_queries', by=by)} / ({fetches} > {cacheable} or {cacheable})"


MISSES_BY_POLICY = (
    f"sum by (policy) ({select('policy_info')} * on (proxy) group_left () "
    f"{rate('policy_misses', by='proxy')})"
)

GLANCE = [
    Panel(
        "Hit ratio",
        "The share of all requests since the proxy started that were fresh hits.",
        "percentunit",
        {"hits": total("requests", 'result="hit"') + " / " + total("requests")},
        6,
        stat=True,
    ),
    Panel(
        "Eviction: misses over the lower bound",
        "No policy gets below 1. With equal sizes the bound is Belady's optimum. It is an estimate "
        "when keys are sampled, accesses are shed or the oracle has restarted."
        " It judges eviction alone: see "
        "the misses by cause.",
        "suffix:×",
        {"{{kind}}": by_kind_of_bound(once_full(over_the_bound()))},
        6,
        stat=True,
    ),
    Panel(
        "Queries a miss",
        "Keys that the oracle was asked about for each miss, beside the budget.",
        "none",
        {
            "asked": queries_a_miss(),
            "budget": f"max({select('budget')})",
        },
        6,
        stat=True,
    ),
    Panel(
        "Eviction: misses saved over LRU and GDSF",
        "The share of their misses that this policy avoided. It is empty until something is "
        "evicted. Purges and expiry count against this cache alone: see "
        "the misses by cause.",
        "percentunit",
        {"over LRU": saved_over("lru"), "over GDSF": saved_over("gdsf")},
        6,
        stat=True,
    ),
]
SIDE_BY_SIDE = [
    Panel(
        "Miss ratio of each proxy",
        "The share of its cacheable requests that each proxy missed. Under "
        "docker-compose.compare.yml, a proxy is named after its policy.",
        "percentunit",
        for_each_proxy("policy_misses", over="accesses"),
        stat=True,
    ),
    Panel(
        "Misses over the lower bound, for each proxy",
        "No policy gets below 1. With equal sizes the bound is Belady's optimum.",
        "suffix:×",
        {"{{proxy}}": over_the_bound(by="proxy")},
        stat=True,
    ),
    Panel(
        "Queries a miss, for each proxy",
        "Keys that each proxy asked the oracle about, for each of its misses.",
        "none",
        {"{{proxy}}": queries_a_miss(by="proxy")},
        stat=True,
    ),
    Panel(
        "Miss ratio of each proxy over time",
        "The share of its cacheable requests that each proxy is missing at the moment.",
        "percentunit",
        {"{{proxy}}": f"{rate('policy_misses', by='proxy')} / {rate('accesses', by='proxy')}"},
        24,
        by_policy=True,
    ),
]
CAUSES = [
    Panel(
        "Misses by cause",
        "Every request that the cache did not answer. Only evicted and declined are up to the "
        "policy or the capacity; most others are up to the origin and the routes.",
        "reqps",
        {"{{cause}}": rate("miss_causes", by="cause") + " > 0"},
        16,
    ),
    Panel(
        "What the eviction figures leave out",
        "Requests whose answers could not be stored, which neither the policy nor the bound sees; "
        "and the share of the policy's misses that followed a purge or an expiry.",
        "percentunit",
        {
            "requests not judged": f"clamp_min(1 - {total('accesses')} / {total('requests')}, 0)",
            "misses after a purge or expiry": total("policy_refetches")
            + f" / {total('policy_misses')}",
        },
        stat=True,
    ),
]
ALTERNATIVES = [
    Panel(
        "This policy against the shadows",
        "Misses a second here, and under other policies on the same requests.",
        "ops",
        {
            THIS_CACHE + "{{policy}}": MISSES_BY_POLICY,
            "{{policy}}": rate("shadow_misses", by="policy"),
            "{{kind}}": by_kind_of_bound(rate("lower_bound_misses")),
        },
        12,
        by_policy=True,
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
        "Phases and chains are a marking policy's. A fallback sets predictions aside for safety. "
        "A declined object was served and not stored.",
        "ops",
        {name: rate(name) for name in ("phases", "chains", "fallbacks", "evictions", "declined")},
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
        {
            "{{outcome}}": rate("oracle_calls", by="outcome"),
            "answered late": rate("oracle_late_answers"),
        },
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
    Panel(
        "Servers up",
        "Off while a server fails its health checks, or its requests.",
        "bool_on_off",
        {"{{server}}": f"min by (server) ({select('origin_server_up')})"},
        12,
    ),
    Panel(
        "Waiting for the origin",
        "Requests queued for an origin at its max_connections, and retries a second.",
        "none",
        {
            "queued for {{origin}}": f"sum by (origin) ({select('origin_queued')})",
            "retries": rate("origin_retries"),
        },
        12,
    ),
]

ROWS = {
    "At a glance": GLANCE,
    "Side by side": SIDE_BY_SIDE,
    "Why did it miss?": CAUSES,
    "What else would do": ALTERNATIVES,
    "The oracle": ORACLE,
    "Traffic, store and origin": TRAFFIC,
}
