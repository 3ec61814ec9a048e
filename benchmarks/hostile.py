"""Hostile clients of every kind at once, beside ordinary ones: `python -m benchmarks.hostile`.

It fails if the proxy's resident memory ever exceeds the ceiling that it printed, or if an ordinary
client gets anything but the right answer. The limits are small, so that all of them are reached.
"""

import argparse
import asyncio
import contextlib
import itertools
import random
import re
import resource
import socket
import ssl
import sys
import tempfile
import time
from collections import Counter
from functools import cache
from pathlib import Path
from statistics import quantiles

import trustme
import uvloop

from loadgen.reports.tables import Table
from tests.support.files import MIB, ranged
from tests.support.http import Client, Origin, chunk, chunked_head, reply, request
from tests.support.processes import Processes, eventually, free_port
from tests.support.redis_server import RedisServer

LIMITS = ("--capacity", "64MiB", "--max-buffered", "32MiB", "--max-entries", 10_000)
LIMITS += ("--max-connections", 1000, "--memory-tier", "16MiB", "--origin-timeout", "10s")
SIZES = (300, 2_000, 30_000, 200_000, 900_000, 3 * MIB)
ORDINARY_CLIENTS, PAGES = 4, 120


@cache
def noise():
    return random.Random(1).randbytes(13 * MIB)


def page(number):
    return noise()[number : number + SIZES[number % len(SIZES)]]


async def answer(asked):
    kind, number = re.match(r"/(\w+)/(\d+)", asked.target).groups()
    number = int(number)
    if kind == "page":
        return ranged(asked, page(number), {"ETag": f'"{number}"'}, "max-age=5")
    if kind == "tags":
        tags = " ".join(f"{number}:{n}" for n in range(400))
        return reply(headers={"Surrogate-Key": tags})
    if kind == "hung":
        await asked.reader.read()
        return None
    if kind == "download":
        return await send_download(asked, number)
    return reply(b"", {"Vary": "Cookie"}, cache="max-age=3600")


async def send_download(asked, number):
    """Stored or not, with a validator or none, with a length or in chunks."""
    size, chunked = (250_000, MIB, 12 * MIB)[number % 3], number % 5 == 0
    control = "no-store" if number % 7 == 0 else "max-age=3600"
    fields = {"ETag": '"1"' if number % 2 else None, "Content-Length": size}
    asked.writer.write(chunked_head(control) if chunked else reply(b"", fields, cache=control))
    for at in range(0, size, 2**17):
        piece = noise()[at : min(at + 2**17, size)]
        asked.writer.write(chunk(piece) if chunked else piece)
        await asked.writer.drain()
    return chunk(b"") * chunked


async def be_the_origin(port):
    origin = Origin()
    origin.port, origin.answer = port, answer
    await origin.start()
    while True:
        origin.seen.clear()
        await asyncio.sleep(0.1)


class Crowd:
    def __init__(self, port, trust):
        self.port, self.trust = port, trust
        self.numbers, self.sent = itertools.count(), Counter()
        self.outcomes, self.waits = Counter(), []

    @contextlib.asynccontextmanager
    async def connected(self, slow=False):
        with socket.socket() as link:
            link.setblocking(False)
            if slow:  # With small segments the kernel buffers little, as on a real slow link.
                link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1200)
            await asyncio.get_running_loop().sock_connect(link, ("127.0.0.1", self.port))
            tls = {"ssl": self.trust, "server_hostname": "localhost"} if self.trust else {}
            client = Client(*await asyncio.open_connection(sock=link.dup(), limit=2**16, **tls))
        try:
            yield client
        finally:
            client.leave()

    async def keep_doing(self, behaviour):
        while True:
            await asyncio.sleep(random.random() * 2)
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                async with self.connected(slow=behaviour == self.slow_readers) as client:
                    self.sent[behaviour.__name__] += 1
                    await behaviour(client, next(self.numbers))

    async def slow_readers(self, client, number):
        client.send(request(f"/download/{number}") * 20)
        for _ in range(15):
            await client.reader.readexactly(4096)
            await asyncio.sleep(1)

    async def large_heads(self, client, number):
        names = ",".join(f"{n:x}" for n in range(number, number + 2500))
        fields = {"Cache-Control": names, "Cookie": f"{number}=" + "a" * 25_000}
        fields |= {f"X-{n}": "" for n in range(240)} | {"Accept-Language": "a" + " " * 9000 + "b"}
        sent = request(f"/{('hung', 'tiny')[number % 2]}/{number}?" + "\xe9" * 8000, fields)
        client.send(sent[:-2] if number % 3 == 0 else sent * 6)
        await asyncio.sleep(8)

    async def many_tags(self, client, number):
        await self._one_after_another(client, "tags")

    async def tiny_objects(self, client, number):
        await self._one_after_another(client, "tiny")

    async def idle_connections(self, client, number):
        await client.send(request("/page/4")).response()
        await asyncio.sleep(20)

    async def _one_after_another(self, client, kind):
        while True:
            client.send(b"".join(request(f"/{kind}/{next(self.numbers)}") for _ in range(20)))
            for _ in range(20):
                await client.response()
            self.sent[f"{kind} requests"] += 20

    async def visit(self, seed):
        rng = random.Random(seed)
        while True:
            try:
                async with self.connected() as client:
                    for _ in range(20):
                        await self._check_a_page(client, rng)
            except (OSError, asyncio.IncompleteReadError):
                self.outcomes["failed"] += 1

    async def _check_a_page(self, client, rng):
        body, fields = page(number := rng.randrange(PAGES)), {}
        if rng.random() < 0.2:
            start = rng.randrange(len(body))
            body, fields = body[start:], {"Range": f"bytes={start}-"}
        began = time.perf_counter()
        got = await client.send(request(f"/page/{number}", fields)).response()
        self.waits.append(time.perf_counter() - began)
        is_right = got.status == (206 if fields else 200) and got.body == body
        self.outcomes["right" if is_right else "wrong" if got.whole else "failed"] += 1


async def press(crowd, seconds):
    hostile = {crowd.slow_readers: 350, crowd.large_heads: 150, crowd.idle_connections: 400}
    hostile |= {crowd.many_tags: 1, crowd.tiny_objects: 8}
    work = [crowd.keep_doing(kind) for kind, count in hostile.items() for _ in range(count)]
    tasks = list(map(asyncio.create_task, [*work, *map(crowd.visit, range(ORDINARY_CLIENTS))]))
    ended, _ = await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    for task in ended:
        task.result()


def resident(proxy, field):
    """In MiB. The kernel keeps the peak, VmHWM, so no moment is missed."""
    status = Path(f"/proc/{proxy.process.pid}/status").read_text()
    return int(re.search(rf"{field}:\s+(\d+)", status)[1]) / 1024


def soak(processes, store, secure, seconds):
    port, options, trust = free_port(), list(LIMITS), None
    processes.start([sys.executable, "-m", __spec__.name, "--origin", port], port, cwd=None)
    if secure:
        authority, trust = trustme.CA(), ssl.create_default_context()
        authority.configure_trust(trust)
        pem = authority.issue_cert("localhost").private_key_and_cert_chain_pem
        pem.write_to_path(processes.directory / "site.pem")
        options += ["--tls-cert", "site.pem"]
    url = {"disk": f"disk://{processes.directory}/store", "memory": "memory"}.get(store)
    options += ["--store", url or RedisServer(processes).start().url, "--store-timeout", "2s"]
    proxy = processes.proxy(f"http://127.0.0.1:{port}", *options)
    ceiling = float(re.search(r"memory ceiling ([\d.]+) MiB", proxy.log.read_text())[1])
    crowd, at_start = Crowd(proxy.port, trust), resident(proxy, "VmRSS")
    uvloop.run(press(crowd, seconds))
    # A client that has left with requests still unread is noticed only when they are answered.
    eventually(lambda: not proxy.stats()["connections"], timeout=60, pause=0.5)
    time.sleep(3)
    peak, after, stats = resident(proxy, "VmHWM"), resident(proxy, "VmRSS"), proxy.stats()
    faults = crowd.outcomes["wrong"] + crowd.outcomes["failed"]
    print(dict(crowd.sent), dict(crowd.outcomes), stats["shed"], file=sys.stderr)
    failures = {
        "over the ceiling": peak > ceiling,
        "ordinary clients were harmed": faults or not crowd.outcomes["right"],
        "buffers are still held": stats["buffered_bytes"],
        "the proxy logged a fault": "Traceback" in proxy.log.read_text(),
    }
    verdict = "; ".join(text for text, happened in failures.items() if happened)
    row = [f"{store}, TLS" if secure else store]
    row += [f"{size:.0f}" for size in (ceiling, at_start, peak, after)]
    row += [f"{crowd.outcomes['right']:,}", faults]
    row += [f"{wait * 1000:.0f}" for wait in quantiles(crowd.waits, n=100)[49::49]]
    return [*row, f"{stats['shed']['connection']:,}", verdict or "passed"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--runs", default="memory+tls,memory,disk+tls,redis+tls")
    parser.add_argument("--origin", type=int, help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    if chosen.origin:
        uvloop.run(be_the_origin(chosen.origin))
    rows = []
    for store, _, tls in (run.partition("+") for run in chosen.runs.split(",")):
        with tempfile.TemporaryDirectory() as directory, Processes(directory) as processes:
            rows.append(soak(processes, store, bool(tls), chosen.seconds))
    columns = ["store", "ceiling", "at start", "peak", "afterwards", "right answers", "others"]
    columns += ["p50 ms", "p99 ms", "connections shed", ""]
    print(
        Table("Hostile soak; memory in MiB", columns, [list(map(str, r)) for r in rows]).as_text()
    )
    sys.exit(any(row[-1] != "passed" for row in rows))


if __name__ == "__main__":
    main()
