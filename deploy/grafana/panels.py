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


def total(metric: str, labels: str = "") -> str:
    return f"sum({select(f'{metric}_total', labels)})"


def rate(metric: str, labels: str = "", by: str = "") -> str:
    grouping = f" by ({by}) " if by else ""
    return f"sum{grouping}(rate({select(f'{metric}_total', labels)}[$__rate_interval]))"


ROWS: dict[str, list[Panel]] = {
    "At a glance": [
        Panel(
            "Misses",
            "Misses since the start, beside Belady's on the same requests.",
            "short",
            {"this cache": total("policy_misses"), "Belady": total("optimal_misses")},
        ),
        Panel(
            "Queries",
            "Keys that the oracle was asked about, each second.",
            "ops",
            {"keys": rate("oracle_queries")},
        ),
        Panel(
            "Ratio to Belady",
            "Misses over Belady's misses; 1 is optimal.",
            "none",
            {"ratio": f"{total('policy_misses')} / {total('optimal_misses')}"},
        ),
    ],
}
