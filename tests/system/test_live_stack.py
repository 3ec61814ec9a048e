"""Origin, oracle, proxy and replay as separate processes."""

import json
import os
import signal
import subprocess

import pytest

from tests.support.needs import shared
from tests.support.processes import (
    PARSICACHE,
    alive,
    cli_json,
    descendants,
    eventually,
    fetch,
    metric,
)

TRACE = "synthetic:requests=3000,stations=300"
PATIENT = ("--oracle-timeout", "10s", "--store-timeout", "10s")


@pytest.mark.slow
def test_the_demo_replays_citi_bike_exactly_as_simulated():
    trace = shared("traces/citibike-2018-08.txt.xz")
    live = cli_json("demo", "--trace", trace, "--capacity", 500)
    (simulated,) = cli_json(
        "simulate", "--predictor", "rate", trace, "--policy", "adaptive-query", "--capacity", 500
    )
    assert {name: live[name] for name in simulated} == simulated
    assert (live["errors"], live["optimal_misses"], live["live_optimal_misses"]) == (0, 1466, 1466)
    assert {row["policy"]: row["misses"] for row in live["simulated"]}["lru"] == 3280
    assert 0 < live["queries"] <= 8 * live["misses"]


def test_replay_simulator_and_metrics_agree(processes, store_url):
    options = ("--capacity", 100, "--seed", 5, "--budget", 4, "--policy", "adaptive-query")
    oracle = processes.parsicache("oracle", "--predictor", "noisy", "--trace", TRACE, "--seed", 5)
    origin = processes.parsicache("origin")
    proxy = processes.proxy(
        origin.url, "--oracle", oracle.url, "--store", store_url, *options, *PATIENT
    )
    live = cli_json("replay", TRACE, "--target", proxy.url)
    (run,) = cli_json("simulate", TRACE, "--predictor", "noisy", *options)
    assert (live["misses"], live["errors"]) == (run["misses"], 0)
    assert metric(proxy.admin, "parsicache_requests_total", result="miss") == run["misses"]
    assert metric(proxy.admin, "parsicache_requests_total", result="hit") == live["hits"]
    assert metric(proxy.admin, "parsicache_evictions_total") == run["evictions"]
    assert metric(proxy.admin, "parsicache_oracle_queries_total") == run["queries"]
    assert metric(proxy.admin, "parsicache_oracle_calls_total", outcome="ok") == run["oracle_calls"]
    assert metric(oracle.url, "parsicache_optimal_misses_total") == run["optimal_misses"]


def test_killing_the_oracle_mid_replay_loses_no_request(processes):
    oracle = processes.parsicache("oracle")
    proxy = processes.proxy(
        processes.parsicache("origin").url, "--oracle", oracle.url, "--capacity", 50
    )
    command = ["replay", TRACE, "--target", proxy.url, "--concurrency", 8, "--rate", 1000, "--json"]
    replay = processes.start([*PARSICACHE, *command], stdout=subprocess.PIPE)
    eventually(lambda: metric(proxy.admin, "parsicache_oracle_calls_total", outcome="ok") > 20)
    oracle.kill()
    report = json.loads(replay.process.communicate()[0])
    assert (report["requests"], report["errors"]) == (3000, 0)
    assert metric(proxy.admin, "parsicache_oracle_calls_total", outcome="skipped") > 0


def test_the_proxy_restarts_its_own_oracle_and_never_leaves_it_behind(processes):
    proxy = processes.proxy(processes.parsicache("origin").url)
    (first,) = descendants(proxy.process.pid)
    os.kill(first, signal.SIGKILL)
    (second,) = eventually(lambda: set(descendants(proxy.process.pid)) - {first})
    eventually(lambda: proxy.stats()["oracle"])
    proxy.kill()
    eventually(lambda: not alive(second))


@pytest.mark.parametrize("moment", ["replaying", "staying"])
def test_ctrl_c_stops_everything_that_the_demo_started(processes, moment):
    limit = 25_000 if moment == "replaying" else 50
    demo = processes.start([*PARSICACHE, "demo", "--stay", "--limit", limit])
    eventually(
        lambda: ("proxy http" if moment == "replaying" else "staying") in demo.log.read_text()
    )
    children = descendants(demo.process.pid)
    assert len(children) == 3
    proxy = demo.log.read_text().partition("proxy ")[2].partition(",")[0]
    assert fetch(f"{proxy}/anything")
    demo.process.send_signal(signal.SIGINT)
    assert demo.process.wait(20) == (130 if moment == "replaying" else 0)
    assert not any(map(alive, children))
    assert "Traceback" not in demo.log.read_text()
