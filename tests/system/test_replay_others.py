"""Replay against other caches, and of our own access log."""

import json
import signal
import subprocess

import pytest

from tests.support.needs import shared
from tests.support.peers import start_nginx_cache, start_varnish
from tests.support.processes import PARSICACHE, cli_json, eventually, metric

TRACE = "synthetic:requests=400,stations=30"


@pytest.mark.parametrize("start", [start_nginx_cache, start_varnish])
def test_other_caches_are_measured_too(processes, start):
    cache = start(processes, processes.parsicache("origin").port)
    report = cli_json("replay", TRACE, "--target", cache.url, "--limit", 60)
    assert report["errors"] == 0
    assert report["misses"] == cli_json("trace", "info", TRACE, "--limit", 60)["distinct"]


def test_our_own_access_log_is_a_trace_and_ctrl_c_reports_so_far(processes, tmp_path):
    proxy = processes.proxy(
        processes.parsicache("origin").url, "--access-log", log := tmp_path / "log"
    )
    command = [*PARSICACHE, "replay", TRACE, "--target", proxy.url, "--loop", "--json"]
    replay = processes.start(command, stdout=subprocess.PIPE)
    eventually(lambda: metric(proxy.admin, "parsicache_requests_total") > 500)
    replay.process.send_signal(signal.SIGINT)
    report = json.loads(replay.process.communicate()[0])
    assert (report["interrupted"], report["errors"], replay.process.returncode) == (True, 0, 130)
    proxy.stop()
    facts = cli_json("trace", "info", log)
    assert facts["requests"] - report["requests"] in (0, 1)
    assert (facts["format"], facts["distinct"]) == ("log", report["misses"])


def test_an_access_log_with_its_sizes_runs_live_as_simulated():
    log = shared("formats/apache-combined.log")
    live = cli_json("demo", "--trace", log, "--capacity", "2MiB", "--predictor", "perfect")
    assert (live["equals_simulator"], live["errors"]) == (True, 0)
    assert live["evictions"] > 0
