"""What the dashboard shows.

The single figures are for each proxy that is chosen in `$proxy`. The charts add those up. A line
that would stay at zero is left out.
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


def total(counter: str, labels: str = "") -> str:
    """For each proxy, as in `/stats`.

    `increase()` would leave out whatever came before the first scrape, which is when most misses
    are, and would extrapolate the rest.
    """
    return f"sum by (proxy) ({select(f'{counter}_total', labels)})"


def if_comparable(expression: str) -> str:
    """The oracle's counts are shown only while they are of the same requests as the cache's."""
    return f"(({expression}) and on (proxy) ({select('comparable')} == 1))"


def compared(counter: str, proxys_own: str) -> str:
    """The cache's count as the oracle has it, in the same scrape as Belady's, or else its own."""
    return f"{if_comparable(total(f'compared_{counter}'))} or {total(proxys_own)}"


def quantile(share: float, histogram: str, by: str = "") -> str:
    buckets = f"rate({select(f'{histogram}_seconds_bucket')}[$__rate_interval])"
    return f"histogram_quantile({share}, sum by (le{by and ', ' + by}) ({buckets}))"


def labelled(expression: str, label: str, value: str) -> str:
    return f'label_replace({expression}, "{label}", "{value}", "", "")'


def by_kind_of_bound(expression: str) -> str:
    """Labels a figure that rests on the lower bound with what that bound is at present."""
    certainty = f"min({select('optimal_exact')}) + min({select('shadows_complete')})"
    kinds = ((2, "Belady, exact"), (1, "lower bound"), (0, "lower bound, estimated"))
    return " or ".join(
        labelled(f"({expression}) and on () ({certainty} == {n})", "kind", kind)
        for n, kind in kinds
    )


def miss_ratio(counter: str, by: str = "") -> str:
    """Of the optimum or of shadows, on the requests of the proxies that are comparable."""
    grouping = f" by ({by}) " if by else ""
    misses = f"sum{grouping}{if_comparable(rate(counter, by=f'proxy, {by}'.rstrip(', ')))}"
    return f"{misses} / on () group_left sum{if_comparable(rate('compared_accesses', by='proxy'))}"


def by_policy(counter: str) -> str:
    policies = f"{select('policy_info')} * on (proxy) group_left ()"
    return f"sum by (policy) ({policies} {rate(counter, by='proxy')})"


TOTALS = [
    Panel(
        "Misses",
        "Cacheable requests that the policy missed since the comparison began. That is the proxy's "
        "start, or the last restart of its oracle or its store.",
        "locale",
        {"{{proxy}}": compared("misses", "policy_misses")},
        stat=True,
    ),
    Panel(
        "Belady's misses",
        "The fewest that any policy could have had on the same requests, from the same start. With "
        "unequal sizes it is a lower bound. It is empty while no fair comparison can be made.",
        "locale",
        {"{{proxy}}: {{kind}}": by_kind_of_bound(if_comparable(total("lower_bound_misses")))},
        stat=True,
    ),
    Panel(
        "Queries",
        "Keys that the oracle was asked about since the comparison began.",
        "locale",
        {"{{proxy}}": compared("queries", "oracle_queries")},
        stat=True,
    ),
    Panel(
        "Misses over Belady's",
        "Purges and expiry count against this cache alone: see the misses by cause.",
        "suffix:×",
        {
            "{{proxy}}": if_comparable(
                f"{total('compared_misses')} / ({total('lower_bound_misses')} > 0)"
            )
        },
        stat=True,
    ),
    Panel(
        "Evictions over Belady's",
        "The paper's competitive ratio, which leaves out the misses that fill the cache. It is "
        "empty until Belady has evicted something, and with unequal sizes.",
        "suffix:×",
        {
            "{{proxy}}": if_comparable(
                f"{total('compared_evictions')} / ({total('optimal_evictions')} > 0)"
            )
        },
        stat=True,
    ),
    Panel(
        "Misses saved over LRU",
        "The share of LRU's misses that this policy avoided.",
        "percentunit",
        {
            "{{proxy}}": if_comparable(
                f"1 - {total('compared_misses')} / ("
                + total("shadow_misses", 'policy="lru"')
                + " > 0)"
            )
        },
        stat=True,
    ),
]
ORACLE = [
    Panel(
        "Calls in time",
        "The share of calls that were answered before the miss had to go on. If it is low, raise "
        "--oracle-timeout, or see the live page for what is wrong with the model.",
        "percentunit",
        {
            "{{proxy}}": total("oracle_calls", 'outcome="ok"')
            + " / ("
            + total("oracle_calls", 'outcome!="throttled"')
            + " > 0)"
        },
        stat=True,
    ),
    Panel(
        "Latency",
        "The mean time from a query to its answer. A miss spends this while it waits for the "
        "origin.",
        "s",
        {
            "{{proxy}}": f"sum by (proxy) ({select('oracle_call_duration_seconds_sum')} / "
            f"({select('oracle_call_duration_seconds_count')} > 0))"
        },
        stat=True,
    ),
    Panel(
        "Keys in the right order",
        "Of two keys asked about, how often the one predicted to return first did. Chance is 50%.",
        "percentunit",
        {
            "{{proxy}}": total("prediction_pairs", 'verdict="right"')
            + f" / ({total('prediction_pairs')} > 0)"
        },
        stat=True,
    ),
    Panel(
        "Calls by outcome",
        "An error is a model that failed, talked nonsense or was not ready. Skipped calls met an "
        "open breaker, and throttled ones the query cap.",
        "ops",
        {"{{outcome}}": rate("oracle_calls", by="outcome") + " > 0"},
        24,
    ),
]
ALTERNATIVES = [
    Panel(
        "This policy against the shadows",
        "The miss ratio here, and under other policies on the same requests.",
        "percentunit",
        {
            THIS_CACHE + "{{policy}}": f"{by_policy('policy_misses')} / {by_policy('accesses')}",
            "{{policy}}": miss_ratio("shadow_misses", by="policy"),
            "{{kind}}": by_kind_of_bound(miss_ratio("lower_bound_misses")),
        },
        12,
        by_policy=True,
    ),
    Panel(
        "Half and twice the capacity",
        "LRU's miss ratio at other capacities: a guide to whether memory would help.",
        "percentunit",
        {"{{factor}} × capacity": miss_ratio("resized_misses", by="factor")},
        12,
    ),
]
TRAFFIC = [
    Panel(
        "Requests",
        "Requests a second, by result.",
        "reqps",
        {"{{result}}": rate("requests", by="result") + " > 0"},
        12,
    ),
    Panel(
        "Misses by cause",
        "Every request that the cache did not answer. Only evicted and declined are up to the "
        "policy or the capacity; most others are up to the origin and the routes.",
        "reqps",
        {"{{cause}}": rate("miss_causes", by="cause") + " > 0"},
        12,
    ),
    Panel(
        "Latency by result",
        "The 99th percentile of the time to a response's head. Hits from memory count as instant.",
        "s",
        {"{{result}}": quantile(0.99, "request_duration", "result") + " > 0"},
    ),
    Panel(
        "Origin and store",
        "Requests sent to the origin a second. Failures by kind, retries, failed store commands "
        "and the requests queued at max_connections appear when there are any.",
        "none",
        {
            "{{kind}}": " or ".join(
                [
                    labelled(rate("origin_requests"), "kind", "sent"),
                    f"({rate('origin_errors', by='kind')} > 0)",
                    labelled(rate("origin_retries") + " > 0", "kind", "retries"),
                    labelled(rate("store_errors") + " > 0", "kind", "store errors"),
                    labelled(f"sum({select('origin_queued')}) > 0", "kind", "queued"),
                ]
            )
        },
    ),
    Panel(
        "What is up",
        "Off while a proxy evicts without its oracle, answers without its store, or finds one of "
        "the origin's servers failing.",
        "bool_on_off",
        {
            "oracle": f"min({select('oracle_up')})",
            "store": f"min({select('store_up')})",
            "{{server}}": f"min by (server) ({select('origin_server_up')})",
        },
    ),
]

ROWS = {
    "Against Belady's optimum": TOTALS,
    "The oracle": ORACLE,
    "What else would do": ALTERNATIVES,
    "Traffic, store and origin": TRAFFIC,
}
