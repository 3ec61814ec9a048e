"""From ten thousand entries to a million: `python -m benchmarks.scale [POLICY...]`.

The proxy runs in this process, with no oracle. It is filled and turned over by direct calls, a miss
and a hit in turn, each pair timed for stalls. Then wrk sends hits and misses, and the cost
is this process's processor time.
"""

import asyncio
import os
import random
import socket
import subprocess
import sys
import tempfile
import time

import uvloop

from benchmarks.machine import memory
from benchmarks.peers import ALWAYS_NEW, CACHE_CORE, CYCLE, LOAD_CORE, start_origin
from parsicache.memory import Collector, calm_the_allocator
from policies.capacity import Capacity
from policies.keys import key_of
from policies.registry import parse_policy
from proxy.app import Proxy
from proxy.config.settings import ProxyConfig
from proxy.rules.fields import Fields
from proxy.rules.freshness import Defaults
from proxy.rules.storing import terms_of
from proxy.server.accepting import Listener
from proxy.service import serving
from proxy.stores.entry import new_entry, stored_head
from proxy.upstream.settings import OriginSettings
from tests.support.needs import program
from tests.support.processes import Processes, free_port

SIZES = (10_000, 1_000_000)
SAMPLE = 100_000
BODY = b"x" * 1024
BODIES = [b"x" * size for size in range(524, 1525, 50)]
"""Entries share these, so that only the overhead is measured."""
COMMON_FIELDS = [
    (b"Server", b"nginx/1.22.1"),
    (b"Content-Type", b"text/html; charset=utf-8"),
    (b"Cache-Control", b"public, max-age=86400"),
    (b"Via", b"1.1 parsicache"),
]
REQUEST = Fields.of_lines([])


def fields_of(number):
    modified = b"Mon, 01 Jan 2024 00:%02d:%02d GMT" % divmod(number % 3600, 60)
    validators = (b"Last-Modified", modified), (b"ETag", b'"%08x-400"' % number)
    return Fields.of_lines([*COMMON_FIELDS, *validators])


def entry_of(url, number, now):
    fields = fields_of(number)
    terms, head = (
        terms_of(200, fields, Defaults(), now),
        stored_head(b"HTTP/1.1 200 OK\r\n", fields),
    )
    return new_entry(url, REQUEST, terms, head, terms.lifetime.starting(now, now))


class Bench:
    def __init__(self, policy, size, origin):
        absent = f"http://127.0.0.1:{free_port()}"
        origins = {"default": OriginSettings((origin,))}
        capacity = Capacity(size * len(BODY), in_bytes=True)
        self.proxy = Proxy(ProxyConfig(origins, absent, parse_policy(policy), capacity, 8, 1))
        self.rng, self.count = random.Random(1), 0

    async def miss(self):
        self.count += 1
        url, now = b"/articles/2024/%09d.html" % self.count, time.time()
        ticket = self.proxy.catalog.take_ticket(url, None)
        asked = self.proxy.cache.ask(key_of(url)) or ()
        self.proxy.cache.hear_late(asked, [self.rng.random() * 1e7 for _ in asked])
        ticket.oracle_call.asked = ()
        entry = entry_of(url, self.count, now)
        body = self.rng.choice(BODIES)
        entry.size, entry.rules = len(body), self.proxy.context.router.routes[0].rules
        if await self.proxy.catalog.claim(ticket, entry, now) is None:
            self.proxy.catalog.commit(ticket, body)
        earlier = b"/articles/2024/%09d.html" % self.rng.randint(self.count // 2, self.count)
        if known := self.proxy.catalog.table.find(earlier, REQUEST):
            self.proxy.catalog.hit(known)
        self.proxy.catalog.hand_back(ticket)
        self.proxy.oracle.feed.keys.clear()
        self.proxy.oracle.feed.sizes.clear()

    async def longest_miss(self, count):
        longest, before = 0, time.thread_time()
        for number in range(count):
            await self.miss()
            if number % 64 == 0:
                await asyncio.sleep(0)  # Timers run here, the collector's among them.
            longest = max(longest, -before + (before := time.thread_time()))
        return longest

    async def costs(self, directory):
        """Of a hit and of a miss. Hits are drawn uniformly, the worst case for a processor."""
        urls = [entry.url for entry in self.proxy.catalog.table.entries.values()]
        (directory / "targets").write_bytes(b"\n".join(self.rng.choices(urls, k=SAMPLE)))
        data, admin = (socket.create_server(("127.0.0.1", 0)) for _ in range(2))
        url, script, costs = f"http://127.0.0.1:{data.getsockname()[1]}", directory / "load.lua", []
        async with serving(self.proxy, [Listener(data)], admin):
            for load in (CYCLE % (directory / "targets"), ALWAYS_NEW):
                script.write_text(load)
                costs.append(min([await self._cost(script, url, run) for run in range(3)]))
        return costs

    async def _cost(self, script, url, run):
        command = [
            "taskset",
            "-c",
            LOAD_CORE,
            program("wrk"),
            "-t1",
            "-c64",
            "-d1s",
            "-s",
            script,
            url,
            "--",
            run,
        ]
        began, before = time.thread_time(), sum(self.proxy.counters.requests.values())
        await asyncio.to_thread(
            subprocess.run, list(map(str, command)), capture_output=True, check=True
        )
        return (time.thread_time() - began) / (sum(self.proxy.counters.requests.values()) - before)


async def measure(policy, size, processes):
    os.sched_setaffinity(0, {LOAD_CORE})
    bench = Bench(policy, size, start_origin(processes).url)
    os.sched_setaffinity(0, {CACHE_CORE})
    calm_the_allocator()  # Memory is managed as `parsicache proxy` has it.
    Collector()
    empty, stalls, overheads = memory(os.getpid(), "Rss", children=False), [], []
    for count in (size, int(size * 1.05)):  # Fill it, then go through a whole phase.
        stalls.append(await bench.longest_miss(count))
        taken = (memory(os.getpid(), "Rss", children=False) - empty) * 2**20
        overheads.append(taken / len(bench.proxy.catalog.table.entries))
    hit, miss = await bench.costs(processes.directory)
    print(
        f"{policy}, {size:,} entries: hit {hit * 1e6:.1f} µs, miss {miss * 1e6:.0f} µs; "
        f"{overheads[0]:,.0f} bytes an entry when full, {overheads[1]:,.0f} after turnover; "
        f"longest stall {max(stalls) * 1000:.1f} ms"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        with tempfile.TemporaryDirectory() as scratch, Processes(scratch) as started:
            uvloop.run(measure(sys.argv[2], int(sys.argv[3]), started))
    else:
        for name in sys.argv[1:] or ["pooled-query", "gdsf", "s3fifo"]:
            for entries in SIZES:  # Each in a process of its own, for the sake of its memory.
                subprocess.run(
                    [sys.executable, "-m", "benchmarks.scale", "--one", name, str(entries)],
                    check=True,
                )
