"""Signals and crashes, with real processes."""

import signal
from concurrent.futures import ThreadPoolExecutor

from loadgen.replay.bodies import body_for
from tests.support.processes import PARSICACHE, cli_json, eventually, fetch, listening, metric

TRACE = "synthetic:requests=1500,stations=200"


def test_sigterm_finishes_the_requests_under_way(processes):
    proxy = processes.proxy(processes.parsicache("origin", "--delay", "1500ms").url)
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(fetch, f"{proxy.url}/slow")
        eventually(lambda: metric(proxy.admin, "parsicache_fetches_in_flight"))
        proxy.process.send_signal(signal.SIGTERM)
        eventually(lambda: not listening(proxy.port))
        assert answer.result().encode() == body_for("/slow")
    assert proxy.process.wait(20) == 0


def test_a_frozen_oracle_is_left_alone_and_asked_again_when_it_thaws(processes):
    oracle = processes.parsicache("oracle")
    proxy = processes.proxy(
        processes.parsicache("origin").url, "--oracle", oracle.url, "--capacity", 20
    )
    oracle.freeze()
    assert cli_json("replay", TRACE, "--target", proxy.url)["errors"] == 0
    calls = proxy.stats()["oracle_calls"]
    assert (calls["ok"], calls["timeout"]) == (0, 3)
    oracle.thaw()
    eventually(lambda: metric(proxy.admin, "parsicache_oracle_up"))
    cli_json("replay", TRACE, "--target", proxy.url, "--limit", 200)
    assert proxy.stats()["oracle_calls"]["ok"] > 0


def test_after_kill_9_the_entries_are_whole_and_none_is_orphaned(processes, redis_server):
    origin = processes.parsicache("origin")
    options = ("--store", redis_server.url, "--capacity", 100, "--store-timeout", "5s")
    proxy = processes.proxy(origin.url, *options)
    load = processes.start(
        [*PARSICACHE, "replay", TRACE, "--target", proxy.url, "--concurrency", 16, "--loop"]
    )
    eventually(lambda: metric(proxy.admin, "parsicache_evictions_total") > 200)
    proxy.kill()
    load.kill()
    assert all(redis_server.client.ttl(name) > 0 for name in redis_server.client.scan_iter())
    proxy = processes.proxy(origin.url, *options)
    entries = metric(proxy.admin, "parsicache_entries")
    assert 80 <= entries <= 100
    eventually(lambda: redis_server.client.dbsize() == entries)
    report = cli_json("replay", TRACE, "--target", proxy.url, "--limit", 40)
    assert (report["errors"], metric(proxy.admin, "parsicache_store_errors_total")) == (0, 0)
    assert report["hits"] > 15
