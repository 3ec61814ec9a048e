"""The cache, Belady and the shadows count the same requests from the same start, after restarts."""

import random
import signal

import pytest

import parsicache
from oracle_service.state import read_state
from tests.support.processes import cli, cli_json, eventually, fetch

CAPACITY = 12


def visit(proxy, seed, count=150):
    keys = random.Random(seed).choices(range(30), k=count)
    for key in keys:
        fetch(f"{proxy.url}/objects/{key}")
    return keys


def held_by_lru(keys):
    return list(dict.fromkeys(reversed(keys)))[:CAPACITY][::-1]


def assert_compared_from(proxy, held, keys, cause):
    """Its counts are those of simulations of `keys` that begin with `held` in the cache."""
    trace = parsicache.Trace.of([*held, *keys])
    lru, best = (parsicache.simulate(trace, capacity=CAPACITY, policy=p) for p in ("lru", "belady"))
    oracle = proxy.stats()["oracle"]
    assert (oracle["comparable"], oracle["optimal_exact"], oracle["start_cause"]) == (1, 1, cause)
    assert (oracle["entries_at_start"], oracle["compared_accesses"]) == (len(held), len(keys))
    assert oracle["optimal_misses"] == oracle["lower_bound_misses"] == best.misses - len(held)
    assert oracle["optimal_evictions"] == best.evictions
    assert oracle["compared_misses"] == oracle["shadow_misses"]["lru"]
    if cause != "warm":  # A store gives its entries back in no order.
        assert oracle["compared_evictions"] == lru.evictions


def has_started(proxy, cause):
    oracle = proxy.stats()["oracle"]
    return oracle and oracle["comparable"] and oracle["start_cause"] == cause


@pytest.mark.parametrize("store", ["disk", "redis"])
def test_a_proxy_stays_warm_over_a_restart_and_belady_begins_as_warm(
    processes, request, tmp_path, store
):
    url = (
        request.getfixturevalue("redis_server").url if store == "redis" else f"disk://{tmp_path}/s"
    )
    options = ("--capacity", CAPACITY, "--policy", "lru", "--store", url, "--store-timeout", "5s")
    origin = processes.parsicache("origin")
    proxy = processes.proxy(origin.url, *options)
    assert_compared_from(proxy, [], first := visit(proxy, 1), "")
    proxy.stop()
    proxy = processes.proxy(origin.url, *options)
    eventually(lambda: has_started(proxy, "warm"))
    assert_compared_from(proxy, held_by_lru(first), visit(proxy, 2), "warm")


def test_the_comparison_begins_anew_after_a_restart_of_the_oracle_or_of_redis(
    processes, redis_server
):
    oracle = processes.parsicache("oracle")
    options = ("--capacity", CAPACITY, "--policy", "lru", "--oracle", oracle.url)
    store = ("--store", redis_server.url, "--store-timeout", "5s")
    proxy = processes.proxy(processes.parsicache("origin").url, *options, *store)
    before = visit(proxy, 1)
    proxy.stats()
    oracle.kill()
    before += visit(proxy, 2, 20)
    processes.parsicache("oracle", port=oracle.port)
    eventually(lambda: has_started(proxy, "oracle"))
    assert_compared_from(proxy, held_by_lru(before), visit(proxy, 3), "oracle")

    proxy.process.send_signal(signal.SIGSTOP)  # So that no command of its own fails meanwhile.
    redis_server.service.kill()
    redis_server.start()
    proxy.process.send_signal(signal.SIGCONT)
    eventually(lambda: has_started(proxy, "store"))
    assert_compared_from(proxy, [], visit(proxy, 4), "store")


def test_an_experiment_starts_cold_and_leaves_the_saved_model_alone(processes, tmp_path):
    origin, trace = processes.parsicache("origin"), "synthetic:requests=1500,stations=80"
    options = ("--capacity", 20, "--policy", "pooled-query", "--state", tmp_path / "model")
    options += ("--store", f"disk://{tmp_path}/store")
    proxy = processes.proxy(origin.url, *options)
    refused = cli("replay", trace, "--target", proxy.url, "--experiment", proxy.admin)
    assert (refused.returncode, "--allow-experiments" in refused.stderr) == (0, True)
    proxy.stop()
    saved = read_state(tmp_path / "model")

    proxy = processes.proxy(origin.url, *options, "--allow-experiments")
    expected = parsicache.simulate(parsicache.load_trace(trace), capacity=20, policy="pooled-query")
    for _ in range(2):
        cli_json("replay", trace, "--target", proxy.url, "--experiment", proxy.admin)
        stats = proxy.stats()
        assert stats["policy_misses"] == stats["oracle"]["compared_misses"] == expected.misses
        assert stats["oracle"]["compared_queries"] == expected.queries
        assert stats["oracle"]["optimal_misses"] == expected.optimal_misses
    assert proxy.stop() == 0
    assert read_state(tmp_path / "model") == saved


def test_the_comparison_begins_anew_if_a_running_redis_is_emptied(processes, redis_server):
    store = ("--store", redis_server.url, "--store-timeout", "5s", "--memory-tier", 0)
    proxy = processes.proxy(processes.parsicache("origin").url, "--capacity", 30, *store)
    visit(proxy, 1)
    redis_server.client.flushall()
    visit(proxy, 1)
    eventually(lambda: has_started(proxy, "store"))
