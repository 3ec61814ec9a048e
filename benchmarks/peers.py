"""parsicache, nginx and Varnish under wrk, in turn: `python -m benchmarks.peers`.

A cache has the first core for all of its processes, its oracle and its Redis included. wrk and the
origin share the second. Ours runs on the file from `config init`, and the peers are likewise told
to pass on a request with a session, and to drop campaign parameters and all other cookies.
"""

import argparse
import http.client
import os
import re
import ssl
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from statistics import median

import trustme

from benchmarks import visitors
from benchmarks.machine import memory
from loadgen.reports.tables import Table
from tests.support.needs import program
from tests.support.peers import start_nginx, start_nginx_cache, start_varnish
from tests.support.processes import Processes, cli, fetch, free_port
from tests.support.redis_server import RedisServer

CACHE_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
OURS = ("default", "access log", "no kernels", "s3fifo", "disk", "Redis")
NGINX_RULES = """
    proxy_cache_key $uri; proxy_cache_bypass $cookie_session; proxy_no_cache $cookie_session;
"""
VARNISH_RULES = r"""sub vcl_recv {
    if (req.http.Cookie ~ "session") { return (pass); }
    unset req.http.Cookie; set req.url = regsub(req.url, "\?.*", "");
}"""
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
    script: str = ""
    """Without one, wrk asks for `cached` in turn, always with one short head."""
    cached: tuple = ()
    """Targets that are fetched beforehand. Under /N/ the origin serves N KiB."""
    mebibytes: int = 256
    connections: int = 64
    tls: bool = False
    peers: tuple = ("nginx", "varnish")


def workloads():
    pages = tuple(f"/1/{number}" for number in range(1, visitors.PAGES + 1))
    return [
        Workload("hits", visitors.script(), pages),
        Workload("connections", visitors.script(connection="close"), pages),
        Workload("tls", visitors.script(), pages, tls=True, peers=("nginx",)),
        Workload("passes", visitors.script(passes=1)),
        Workload("misses", visitors.script(misses=1), mebibytes=8),
        Workload("mix", visitors.script(passes=0.05, misses=0.05), pages),
        Workload("hits-1000-connections", visitors.script(), pages, connections=1000),
        Workload("hits-100k", cached=tuple(f"/100/{number}" for number in range(200))),
        Workload(
            "hits-10m",
            cached=tuple(f"/10240/{number}" for number in range(16)),
            connections=8,
            peers=("nginx", "varnish", "nginx, sendfile"),
        ),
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
        + "location /private/ { expires off; add_header Cache-Control private; "
        + "try_files /4.bin =404; }"
        + "location /healthz { return 200 ok; } location /status { stub_status; }",
    )


def start_cache(processes, name, origin, workload):
    """Its URL, the service, and the ids of its processes."""
    size, certificate = workload.mebibytes, processes.directory / "site.pem"
    if name == "varnish":
        cache = start_varnish(processes, origin.port, size=f"{size}m", vcl=VARNISH_RULES)
        return cache.url, cache, [cache.process.pid]
    if name.startswith("nginx"):
        settings, secure_port = NGINX_RULES + "sendfile on;" * (name != "nginx"), free_port()
        if workload.tls:
            settings += f"listen 127.0.0.1:{secure_port} ssl; ssl_certificate {certificate};"
            settings += f"ssl_certificate_key {certificate};"
        cache = start_nginx_cache(
            processes, origin.port, f"{size}m", settings, f"cache-{secure_port}"
        )
        url = f"https://127.0.0.1:{secure_port}" if workload.tls else cache.url
        return url, cache, [cache.process.pid]
    redis = RedisServer(processes).start() if name == "Redis" else None
    file = processes.directory / "site.toml"
    file.write_text(cli("config", "init", "--origin", origin.url).stdout)
    options = {
        "access log": ("--access-log", processes.directory / "access.log"),
        "s3fifo": ("--policy", "s3fifo"),
        "disk": ("--store", f"disk://{processes.directory}/store"),
        "Redis": ("--store", redis and redis.url),
    }.get(name, ())
    options += ("--config", file, "--capacity", f"{size}MiB")
    options += ("--tls-cert", certificate) * workload.tls
    switch = {"PARSICACHE_KERNELS": "off"} if name == "no kernels" else {}
    cache = processes.proxy(origin.url, *options, env=os.environ | switch)
    url = cache.url.replace("http:", "https:") if workload.tls else cache.url
    return url, cache, [cache.process.pid, *([redis.service.process.pid] if redis else [])]


def fill(url, workload):
    scheme, address = url.split("://")
    if scheme == "https":
        connection = http.client.HTTPSConnection(address, context=ssl._create_unverified_context())
    else:
        connection = http.client.HTTPConnection(address)
    for target in workload.cached:
        connection.request(
            "GET", target, headers={"Host": "www.site.test"} if workload.script else {}
        )
        connection.getresponse().read()
    connection.close()


def measure(url, origin, workload, script, seconds, run):
    """Requests a second, p50 and p99 in ms, the share that reached the origin, and errors."""
    before = fetches(origin)
    command = [program("wrk"), "-t1", f"-c{workload.connections}", f"-d{seconds}s", "-s", script]
    printed = subprocess.check_output([*command, url, "--", str(run)], text=True)
    count, micros, p50, p99, errors = map(int, re.search("result (.*)", printed)[1].split())
    return count / micros * 1e6, p50 / 1000, p99 / 1000, (fetches(origin) - before) / count, errors


def fetches(origin):
    return int(fetch(f"{origin.url}/status").splitlines()[2].split()[2])


def compare(workload, ours, rounds, seconds, processes):
    """All caches run throughout, and take turns in each round. The first round only warms them."""
    directory, script = processes.directory, processes.directory / "load.lua"
    issued = trustme.CA().issue_cert("www.site.test")
    issued.private_key_and_cert_chain_pem.write_to_path(directory / "site.pem")
    (directory / "targets").write_text("\n".join(workload.cached))
    script.write_text((workload.script or CYCLE % (directory / "targets")) + REPORT)
    os.sched_setaffinity(0, {LOAD_CORE})
    origin = start_origin(processes)
    os.sched_setaffinity(0, {CACHE_CORE})
    caches = {n: start_cache(processes, n, origin, workload) for n in (*workload.peers, *ours)}
    os.sched_setaffinity(0, {LOAD_CORE})
    runs = {name: [] for name in caches}
    for run in range(rounds + 1):
        for name, (url, _, _) in caches.items():
            if not run:
                fill(url, workload)
            runs[name] += [measure(url, origin, workload, script, seconds, run + 1)] * bool(run)
    header = ["cache", "a second", *(f"× {peer}" for peer in workload.peers), "p50 ms", "p99 ms"]
    header += ["to the origin", "errors", "MiB", "oracle calls answered"]
    rows = [row(name, runs, workload.peers, *caches[name][1:]) for name in caches]
    return Table(workload.name, header, rows)


def row(name, runs, peers, cache, pids):
    rate, p50, p99, missed, _ = map(median, zip(*runs[name], strict=True))
    ratios = [[a[0] / b[0] for a, b in zip(runs[name], runs[peer], strict=True)] for peer in peers]
    calls = cache.stats()["oracle_calls"] if cache.admin else {}
    return [
        name,
        f"{rate:,.0f}",
        *(f"{median(r):.2f} ({min(r):.2f}-{max(r):.2f})" for r in ratios),
        f"{p50:.1f}",
        f"{p99:.1f}",
        f"{min(missed, 1):.0%}",
        str(sum(run[4] for run in runs[name])),
        f"{sum(map(memory, pids)):.0f}",
        f"{calls['ok'] / sum(calls.values()):.1%}" if any(calls.values()) else "",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--workloads", nargs="+", choices=[each.name for each in workloads()])
    parser.add_argument("--ours", nargs="+", default=["default"], choices=OURS)
    chosen = parser.parse_args()
    for each in workloads():
        if each.name in (chosen.workloads or [each.name]):
            with tempfile.TemporaryDirectory() as scratch, Processes(scratch) as started:
                table = compare(each, chosen.ours, chosen.rounds, chosen.seconds, started)
            print(table.as_text(), end="\n\n")
            sys.stdout.flush()
