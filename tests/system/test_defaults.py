"""What runs when no policy or predictor is named."""

import pytest

from tests.support.needs import shared
from tests.support.processes import cli_json, metric


@pytest.mark.parametrize(
    ("options", "policy", "predictor"),
    [
        ((), "pooled-query", "learned"),
        (("--capacity", 500), "adaptive-query", "mean"),
        (
            ("--capacity", 500, "--policy", "pooled-query:save=bytes"),
            "pooled-query:save=bytes",
            "learned",
        ),
        (("--predictor", "mean", "--budget", 1), "pooled-query", "mean"),
    ],
)
def test_the_policy_follows_the_capacity_and_the_log_says_so(processes, options, policy, predictor):
    proxy = processes.proxy("http://127.0.0.1:1", *options)
    stats, log = proxy.stats(), proxy.log.read_text()
    assert (stats["policy"], stats["oracle"]["predictor"]) == (policy, predictor)
    assert f"policy {policy}" in log
    assert f"predictor {predictor}" in log


@pytest.mark.parametrize(
    ("named", "expected"), [((), ["learned", "mean"]), (("--predictor", "mean"), ["mean", "mean"])]
)
def test_a_separate_oracle_follows_each_proxys_policy_unless_told(processes, named, expected):
    oracle = processes.parsicache("oracle", *named)
    proxies = [
        processes.proxy("http://127.0.0.1:1", "--oracle", oracle.url, "--capacity", c, "--name", c)
        for c in ("1MB", "500")
    ]
    assert [proxy.stats()["oracle"]["predictor"] for proxy in proxies] == expected


def test_the_simulators_predictor_follows_the_policy():
    runs = cli_json("simulate", "synthetic:requests=500", "--policy", "pooled-query,adaptive-query")
    assert [run["predictor"] for run in runs] == ["learned", "mean"]


def test_a_sequential_replay_with_sizes_equals_the_simulator():
    live = cli_json(
        "demo", "--trace", shared("web/nasa.csv.xz"), "--capacity", "1MB", "--limit", 5000
    )
    assert (live["policy"], live["predictor"], live["equals_simulator"]) == (
        "pooled-query",
        "learned",
        True,
    )
    assert live["declined"] > 100
    assert live["live_lower_bound_misses"] == pytest.approx(live["lower_bound_misses"], rel=0.02)


@pytest.mark.slow
def test_256_connections_keep_the_simulators_gain(processes):
    trace, capacity = (
        (shared("web/worldcup98.csv.xz"), "--limit", 40_000),
        ("--capacity", "1091760B"),
    )
    proxy = processes.proxy(processes.parsicache("origin").url, *capacity)
    assert cli_json("replay", *trace, "--target", proxy.url, "--concurrency", 256)["errors"] == 0
    (simulated,) = cli_json("simulate", *trace, *capacity, "--policy", "pooled-query")
    assert metric(proxy.admin, "parsicache_origin_requests_total") <= 1.05 * simulated["misses"]
