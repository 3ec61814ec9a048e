"""A whole trace through each cache: `python -m benchmarks.web_trace TRACE [--capacity 10%]`.

Every cache gets the same requests, with their real sizes, from wrk on 64 connections. One origin is
nginx. The other takes 20 ms for an answer and works on 16 at once, as a CMS does.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.peers import CACHE_CORE, LOAD_CORE, fetches
from loadgen.reports.tables import Table
from parsicache import load_trace
from policies.capacity import readable_size
from tests.support.needs import program
from tests.support.peers import start_nginx, start_nginx_cache, start_varnish
from tests.support.processes import Processes, free_port

CACHES = ("varnish", "nginx", "default")
VARNISH_OVERHEAD = 1024
"""Varnish counts its own bytes for an object against its memory, so it is given these on top."""
ONCE_THROUGH = """
local requests, allowed, answered, failed = {}, 0, 0, 0
local sent = -1  -- wrk tries one request before it begins.
init = function()
  for line in io.lines("targets") do requests[#requests + 1] = wrk.format(nil, line) end
end
delay = function() allowed = allowed + 1; return allowed > #requests and 1e7 or 0 end
request = function() sent = sent + 1; return requests[math.max(sent, 1)] end
response = function(status)
  if status ~= 200 then failed = failed + 1 end
  answered = answered + 1
  if answered == #requests then print(failed); os.exit(0) end
end
"""


def start_origin(processes, site, slow):
    if slow:
        command = [
            sys.executable,
            "-m",
            "benchmarks.slow_origin",
            port := free_port(),
            site,
        ]
        return processes.start(command, port, cwd=Path.cwd())
    others = "location /healthz { return 200 ok; } location /status { stub_status; }"
    return start_nginx(processes, f"root {site}; expires 1d; {others}")


def start_cache(processes, name, origin, capacity, mean_size):
    """The cache, and a function that says how many bytes it holds."""
    if name == "default":
        ours = processes.proxy(origin.url, "--capacity", f"{capacity}B")
        return ours, lambda: ours.stats()["body_bytes"]
    if name == "nginx":
        cache = start_nginx_cache(processes, origin.port, capacity, "proxy_cache_lock on;")
        files = (processes.directory / "nginx-cache").rglob("*")
        return cache, lambda: sum(file.stat().st_size for file in files if file.is_file())
    cache = start_varnish(
        processes, origin.port, capacity + capacity // mean_size * VARNISH_OVERHEAD
    )
    command = [program("varnishstat"), "-n", processes.directory / f"varnish-{cache.port}", "-1"]
    return cache, lambda: int(
        subprocess.check_output([*command, "-f", "SMA.s0.g_bytes"]).split()[1]
    )


def measure(name, site, slow, capacity, mean_size):
    """Seconds, requests to the origin, bytes held at the end, and requests that failed."""
    with tempfile.TemporaryDirectory() as directory, Processes(directory) as processes:
        os.sched_setaffinity(0, {LOAD_CORE})
        origin = start_origin(processes, site, slow)
        os.sched_setaffinity(0, {CACHE_CORE})
        cache, held = start_cache(processes, name, origin, capacity, mean_size)
        os.sched_setaffinity(0, {LOAD_CORE})
        before, began = fetches(origin), time.perf_counter()
        wrk = [
            program("wrk"),
            "-t1",
            "-c64",
            "-d1h",
            "--timeout",
            "60s",
            "-s",
            "load.lua",
            cache.url,
        ]
        failed = int(subprocess.check_output(wrk, cwd=site, timeout=900).split()[-1])
        return time.perf_counter() - began, fetches(origin) - before, held(), failed


def compare(trace, capacity, rounds):
    rows, mean_size = [], int(trace.sizes[trace.codes].mean())
    with tempfile.TemporaryDirectory() as directory:
        site = Path(directory)
        for code, size in enumerate(trace.sizes.tolist()):
            (site / str(code)).write_bytes(bytes(size))
        (site / "targets").write_text("\n".join(f"/{code}" for code in trace.codes.tolist()))
        (site / "load.lua").write_text(ONCE_THROUGH)
        for slow in (False, True):
            runs = [
                {name: measure(name, site, slow, capacity, mean_size) for name in CACHES}
                for _ in range(1 if slow else rounds)  # A slow origin sets the time, and steadily.
            ]
            for name in CACHES:
                columns = zip(*(run[name] for run in runs), strict=True)
                seconds, sent, held, failed = map(median, columns)
                ratio = median(run[name][0] / run["varnish"][0] for run in runs)
                origin = "20 ms, 16 at once" if slow else "nginx"
                figures = [f"{seconds:.1f}", f"{ratio:.2f}", f"{sent:,.0f}", readable_size(held)]
                rows.append([origin, name, *figures, f"{failed:,.0f}"])
    title = f"{trace.name}: {len(trace):,} requests, capacity {readable_size(capacity)}"
    header = ["origin", "cache", "seconds", "× Varnish's", "origin's requests", "held at the end"]
    return Table(title, [*header, "failed"], rows, 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace")
    parser.add_argument("--capacity", default="10%")
    parser.add_argument("--rounds", type=int, default=3)
    chosen = parser.parse_args()
    loaded = load_trace(chosen.trace)
    print(compare(loaded, loaded.capacity(chosen.capacity).amount, chosen.rounds).as_text())
