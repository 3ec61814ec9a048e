"""A million checked requests while the oracle and Redis fail: `python -m benchmarks.soak [N]`."""

import itertools
import json
import subprocess
import sys
import tempfile
import time

from benchmarks.machine import memory
from loadgen.reports.tables import Table
from tests.support.processes import PARSICACHE, Processes, cli_json, metric
from tests.support.redis_server import RedisServer

FAULTS = ["kill oracle", "freeze redis", "freeze oracle", "kill redis"]


def soak(processes, requests):
    redis, oracle = RedisServer(processes).start(), processes.parsicache("oracle")
    options = ("--oracle", oracle.url, "--store", redis.url, "--capacity", 5000)
    proxy = processes.proxy(processes.parsicache("origin").url, *options)
    trace = f"synthetic:requests={requests},stations=8000"
    command = [*PARSICACHE, "replay", trace, "--target", proxy.url, "--concurrency", 32, "--json"]
    replay, rows = processes.start(command, stdout=subprocess.PIPE), []

    def answered():
        return metric(proxy.admin, "parsicache_requests_total")

    def wait_for(count):
        while answered() < count and replay.process.poll() is None:
            time.sleep(0.2)

    for tenth, fault in zip(range(1, 9), itertools.cycle(FAULTS)):
        wait_for(requests * tenth / 10)
        action, name = fault.split()
        service = oracle if name == "oracle" else redis.service
        getattr(service, action)()
        wait_for(requests * (tenth + 0.3) / 10)
        rows.append([fault, f"{answered():,.0f}", f"{memory(proxy.process.pid, 'Rss'):.1f}"])
        if action == "freeze":
            service.thaw()
        elif name == "oracle":
            oracle = processes.parsicache("oracle", port=oracle.port)
        else:
            redis.start()
    report, stats = json.loads(replay.process.communicate()[0]), proxy.stats()
    rows.append(["the end", f"{report['requests']:,}", f"{memory(proxy.process.pid, 'Rss'):.1f}"])
    notes = [
        f"{report['errors']} wrong or failed {report['error_causes']}; {report['hits']:,} hits; "
        f"slowest {report['latency_ms']['max']:.0f} ms",
        f"at the end: oracle up {stats['oracle_up']}, store up {stats['store_up']}",
    ]
    return Table("Soak", ["during", "requests", "proxy's RSS, MiB"], rows, notes=notes)


def frozen_oracle(processes):
    oracle = processes.parsicache("oracle")
    proxy = processes.proxy(
        processes.parsicache("origin").url, "--oracle", oracle.url, "--capacity", 10
    )
    traces = {
        "hits": "synthetic:requests=4000,stations=1",
        "misses": "synthetic:requests=2000,stations=100000",
    }
    rows = []
    for state in ("running", "frozen"):
        if state == "frozen":
            oracle.freeze()
        for kind, trace in traces.items():
            latency = cli_json("replay", trace, "--target", proxy.url)["latency_ms"]
            rows.append(
                [f"{kind}, oracle {state}", *(f"{latency[p]:.2f}" for p in ("p50", "p99", "max"))]
            )
    return Table("Latency in ms, with --oracle-timeout 20ms", ["", "p50", "p99", "max"], rows)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    for experiment in (frozen_oracle, lambda processes: soak(processes, count)):
        with tempfile.TemporaryDirectory() as directory, Processes(directory) as started:
            print(experiment(started).as_text(), end="\n\n", flush=True)
