"""From ten thousand entries to a million: `python -m benchmarks.scale [POLICY...]`.

The proxy's own parser, fast path, index and policy run in this process, without sockets. Leaving
out the system calls, whose cost does not grow, makes the ratios stricter than a client would see.
"""

import os
import random
import subprocess
import sys
import time
from types import SimpleNamespace

from benchmarks.machine import memory
from parsicache.serving import calm_the_collector
from policies.capacity import Capacity
from policies.keys import key_of
from policies.registry import parse_policy
from proxy.app import Proxy, ProxyConfig
from proxy.entry import new_entry
from proxy.http.connection import Connection
from proxy.rules.fields import Fields
from proxy.rules.freshness import Defaults, freshness

SIZES = (10_000, 1_000_000)
SAMPLE = 100_000
BODY = b"x" * 1024  # One object for all, so that only the overhead is measured.
FIELDS = Fields(
    [
        (b"Server", b"nginx/1.22.1"),
        (b"Content-Type", b"text/html; charset=utf-8"),
        (b"Last-Modified", b"Mon, 01 Jan 2024 00:00:00 GMT"),
        (b"ETag", b'"65920080-400"'),
        (b"Cache-Control", b"public, max-age=86400"),
        (b"Via", b"1.1 parsicache"),
    ]
)
REQUEST = Fields([])


class Bench:
    def __init__(self, policy, size):
        unused = "http://127.0.0.1:1"
        self.proxy = Proxy(ProxyConfig(unused, unused, parse_policy(policy), Capacity(size), 8, 1))
        self.connection = Connection(self.proxy.server)
        self.connection.transport = SimpleNamespace(write=len, is_closing=bool)
        self.rng, self.count = random.Random(1), 0

    def miss(self):
        self.count += 1
        url, now = b"/articles/2024/%09d.html" % self.count, time.time()
        asked = self.proxy.cache.ask(key_of(url)) or ()
        fresh = freshness(200, FIELDS, now, now, Defaults())
        entry = new_entry(url, REQUEST, 200, b"HTTP/1.1 200 OK\r\n", FIELDS, fresh)
        entry.size = len(BODY)
        self.proxy.index.admit(entry, BODY, asked, [self.rng.random() * 1e7 for _ in asked])
        self.proxy.oracle.keys.clear()
        self.proxy.oracle.sizes.clear()

    def misses(self, count):
        """The mean time, and the time of each that took over 10 ms."""
        stalls, began = [], time.thread_time()
        before = began
        for _ in range(count):
            self.miss()
            if (now := time.thread_time()) - before > 0.01:
                stalls.append(now - before)
            before = now
        return (time.thread_time() - began) / count, stalls

    def hits(self):
        """The mean time, with keys drawn uniformly: the worst case for the processor's caches."""
        urls = self.rng.choices(list(self.proxy.index.unvaried), k=SAMPLE)
        requests = [b"GET %b HTTP/1.1\r\nHost: site\r\n\r\n" % url for url in urls]
        began = time.thread_time()
        for request in requests:
            self.connection.data_received(request)
        assert self.proxy.counters.fast_hits == SAMPLE
        return (time.thread_time() - began) / SAMPLE


def measure(policy, size):
    bench = Bench(policy, size)
    calm_the_collector()
    empty = memory(os.getpid(), "Rss")
    _, filling = bench.misses(size)
    miss, turning = bench.misses(max(SAMPLE, int(size * 1.05)))  # Through a change of phase.
    overhead = (memory(os.getpid(), "Rss") - empty) * 2**20 / size
    stalls = filling + turning
    print(
        f"{policy:15}{size:>10,} entries: hit {bench.hits() * 1e6:.2f} µs, "
        f"miss {miss * 1e6:.1f} µs, "
        f"{overhead:,.0f} bytes an entry, "
        f"{len(stalls)} stalls over 10 ms in {bench.count:,} misses, "
        f"longest {max(stalls, default=0) * 1000:.0f} ms"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        for name in sys.argv[1:] or ["adaptive-query", "pooled-query"]:
            for entries in SIZES:  # Each in a process of its own, for the sake of its memory.
                subprocess.run(
                    [sys.executable, "-m", "benchmarks.scale", "--one", name, str(entries)],
                    check=True,
                )
