"""What runs when no policy or predictor is named."""

import pytest

from tests.support.needs import shared
from tests.support.processes import cli, cli_json, metric
from tests.support.twins import needs_kernels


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


@needs_kernels
@pytest.mark.parametrize(
    ("setting", "state", "words"),
    [("", "compiled", "compiled kernels"), ("off", "off", "unset PARSICACHE_KERNELS")],
)
def test_the_version_the_log_and_a_metric_say_whether_the_kernels_are_in_use(
    processes, monkeypatch, setting, state, words
):
    monkeypatch.setenv("PARSICACHE_KERNELS", setting)
    proxy = processes.proxy("http://127.0.0.1:1")
    assert words in cli("--version").stdout
    assert words in proxy.log.read_text()
    assert metric(proxy.admin, "parsicache_kernels_info", state=state) == 1
    assert proxy.stats()["oracle"]["oracle_kernels_info"] == {state: 1}


@pytest.mark.parametrize("command", ["--version", "oracle", "simulate synthetic --capacity 9"])
def test_a_setting_for_the_kernels_that_is_neither_on_nor_off_is_refused(monkeypatch, command):
    monkeypatch.setenv("PARSICACHE_KERNELS", "fast")
    done = cli(*command.split())
    message = "parsicache: PARSICACHE_KERNELS must be on or off, not 'fast'\n"
    assert (done.returncode, done.stderr) == (2, message)
