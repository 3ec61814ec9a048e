"""parsicache, nginx and Varnish under wrk, in turn: `python -m benchmarks.peers`.

A cache has the first core for all of its processes, its oracle and its Redis included. wrk and the
origin share the second.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from benchmarks.machine import memory
from loadgen.reports.tables import Table
from tests.support.needs import program
from tests.support.peers import start_nginx, start_nginx_cache, start_varnish
from tests.support.processes import Processes, cli, fetch
from tests.support.redis_server import RedisServer

CACHE_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
PEERS = ("nginx", "varnish")
OURS = {
    "default": (),
    "s3fifo": ("--policy", "s3fifo"),
    "config init": (),
    "default, disk": (),
    "default, Redis": (),
}
DROPPING = r'sub vcl_recv { unset req.http.Cookie; set req.url = regsub(req.url, "\?.*", ""); }'
CYCLE = """
local requests, place = {}, 0
init = function()
  for line in io.lines("%s") do requests[#requests + 1] = wrk.format(nil, line) end
end
request = function() place = place %% #requests + 1; return requests[place] end
"""
ALWAYS_NEW = """
local number = 0
init = function(arguments) number = arguments[1] * 1e8 end
request = function() number = number + 1; return wrk.format(nil, "/4/" .. number) end
"""
TRACKED = """
wrk.headers["Cookie"] = "_ga=GA1.1.1489203317.1734567890; _ga_X7K2=GS1.1.17345.3.1; _fbp=fb.1.17"
wrk.headers["Accept-Encoding"] = "gzip, deflate, br, zstd"
"""
MANY_VISITORS = """
local requests, place = {}, 0
init = function()
  for n = 1, 20000 do
    local fields = {Cookie = "_ga=GA1.1." .. n, ["Accept-Encoding"] = "gzip, deflate, br, zstd"}
    requests[n] = wrk.format(nil, "/1/" .. n % 200 .. "?gclid=" .. n, fields)
  end
end
request = function() place = place % #requests + 1; return requests[place] end
"""
REPORT = """
done = function(summary, latency)
  local e = summary.errors
  io.write(string.format("result %d %d %d %d %d\\n", summary.requests, summary.duration,
    latency:percentile(50), latency:percentile(99),
    e.connect + e.read + e.write + e.status + e.timeout))
end
"""


@dataclass
class Workload:
    name: str
    targets: list | None
    """Under /N/ the origin serves N KiB."""
    mebibytes: int = 256
    connections: int = 64
    ours: tuple = ()
    """If it is not empty, only these of ours are run."""
    more_peers: tuple = ()
    script: str = ""
    """Lua that runs before the targets are read, or in their place if there are none."""


def workloads():
    small = [f"/1/{number}" for number in range(200)]
    return [
        Workload("hits-1k", small),
        Workload("hits-100k", [f"/100/{number}" for number in range(200)]),
        Workload(
            "hits-10m",
            [f"/10240/{number}" for number in range(16)],
            connections=8,
            more_peers=("nginx, sendfile",),
        ),
        Workload(
            "hits-1k-tracked",
            [f"{target}?utm_source=news&utm_medium=mail" for target in small],
            ours=("config init",),
            script=TRACKED,
        ),
        Workload("hits-1k-many-visitors", None, ours=("config init",), script=MANY_VISITORS),
        Workload("misses", None, 8, script=ALWAYS_NEW),
        Workload("hits-1k-1000-connections", small, connections=1000, ours=("default",)),
    ]


def start_origin(processes):
    locations = ""
    for size in (1, 4, 100, 10240):
        (processes.directory / f"{size}.bin").write_bytes(b"x" * 1024 * size)
        locations += f"location /{size}/ {{ try_files /{size}.bin =404; }}"
    settings = f"root {processes.directory}; expires 1d; open_file_cache max=9;"
    return start_nginx(
        processes,
        settings
        + locations
        + "location /healthz { return 200 ok; } location /status { stub_status; }",
    )


def start_cache(processes, name, origin, size, drops_query):
    """The cache, and the ids of its processes."""
    if name.startswith("nginx"):
        sendfile = "sendfile on;" * (name != "nginx")
        key = "proxy_cache_key $uri;" * drops_query
        cache = start_nginx_cache(processes, origin.port, size=f"{size}m", settings=key + sendfile)
    elif name == "varnish":
        cache = start_varnish(processes, origin.port, size=f"{size}m", vcl=DROPPING * drops_query)
    else:
        redis = RedisServer(processes).start() if "Redis" in name else None
        store = ("--store", redis.url) if redis else ()
        if "disk" in name:
            store = ("--store", f"disk://{processes.directory}/store")
        options = ["--capacity", f"{size}MiB", *OURS[name], *store]
        if name == "config init":
            file = processes.directory / "site.toml"
            file.write_text(cli("config", "init", "--origin", origin.url).stdout)
            options += ["--config", file]
        cache = processes.proxy(origin.url, *options)
        return cache, [cache.process.pid, *([redis.service.process.pid] if redis else [])]
    return cache, [cache.process.pid]


def measure(name, workload, seconds):
    """Requests a second, p50 and p99 in ms, MiB, the share missed, errors, and calls answered."""
    with (
        tempfile.TemporaryDirectory() as directory,
        Processes(directory) as processes,
    ):
        os.sched_setaffinity(0, {LOAD_CORE})
        origin = start_origin(processes)
        os.sched_setaffinity(0, {CACHE_CORE})
        cache, pids = start_cache(
            processes, name, origin, workload.mebibytes, "config init" in workload.ours
        )
        os.sched_setaffinity(0, {LOAD_CORE})
        (listing := Path(directory) / "targets").write_text("\n".join(workload.targets or ()))
        script = Path(directory) / "load.lua"
        script.write_text(workload.script + (CYCLE % listing if workload.targets else "") + REPORT)
        for run, duration in enumerate((1, seconds)):  # The first warms the cache.
            before = fetches(origin)
            command = [
                program("wrk"),
                "-t1",
                f"-c{workload.connections}",
                f"-d{duration}s",
                "-s",
                script,
            ]
            printed = subprocess.check_output([*command, cache.url, "--", str(run)], text=True)
        count, micros, p50, p99, errors = map(int, re.search("result (.*)", printed)[1].split())
        missed, held = (fetches(origin) - before) / count, sum(map(memory, pids))
        calls = cache.stats()["oracle_calls"] if cache.admin else {}
        answered = calls["ok"] / sum(calls.values()) if any(calls.values()) else 1
        return count / micros * 1e6, p50 / 1000, p99 / 1000, held, missed, errors, answered


def fetches(origin):
    return int(fetch(f"{origin.url}/status").splitlines()[2].split()[2])


def compare(workload, names, rounds, seconds):
    runs = {name: [] for name in names}
    for _ in range(rounds):
        for name in names:
            runs[name].append(measure(name, workload, seconds))

    def ratios(name, peer, figure):
        return [a[figure] / b[figure] for a, b in zip(runs[name], runs[peer], strict=True)]

    rows = []
    for name, own in runs.items():
        medians = list(map(median, zip(*own, strict=True)))
        rates = [ratios(name, peer, 0) for peer in PEERS]
        rows.append(
            [
                name,
                f"{medians[0]:,.0f}",
                *(f"{median(r):.2f} ({min(r):.2f}-{max(r):.2f})" for r in rates),
                *(f"{medians[n]:.1f} ({median(ratios(name, 'nginx', n)):.1f}×)" for n in (1, 2, 3)),
                f"{min(medians[4], 1):.0%}",
                str(sum(run[5] for run in own)),
                f"{min(run[6] for run in own):.1%}",
            ]
        )
    header = [
        "cache",
        "a second",
        "× nginx",
        "× Varnish",
        "p50 ms",
        "p99 ms",
        "MiB",
        "missed",
        "errors",
        "oracle calls answered",
    ]
    return Table(workload.name, header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--workloads", nargs="+")
    parser.add_argument("--ours", nargs="+", default=list(OURS), choices=OURS)
    chosen = parser.parse_args()
    for each in workloads():
        if each.name in (chosen.workloads or [each.name]):
            names = [*PEERS, *each.more_peers, *(each.ours or chosen.ours)]
            print(
                compare(each, names, chosen.rounds, chosen.seconds).as_text(),
                end="\n\n",
            )
            sys.stdout.flush()
