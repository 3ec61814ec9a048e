"""One huge file and small hits beside it: `python -m benchmarks.large [--mebibytes 1024]`.

Eight clients fetch the file from nginx through the proxy at once, three of them slowly.
"""

import argparse
import hashlib
import http.client
import os
import random
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.machine import memory
from loadgen.reports.tables import Table
from tests.support.needs import program
from tests.support.peers import start_nginx
from tests.support.processes import Processes
from tests.support.redis_server import RedisServer

SLOW_RATE = "50M"
"""Bytes a second, for curl."""


def timed(connection, target, headers=None):
    """In ms."""
    began = time.perf_counter()
    connection.request("GET", target, headers=headers or {})
    response = connection.getresponse()
    response.read()
    assert response.status in (200, 206)
    return (time.perf_counter() - began) * 1000


def download(url, slowly, ranged):
    options = [*["--limit-rate", SLOW_RATE] * slowly, *["-r", "0-"] * ranged]
    curl = subprocess.Popen([program("curl"), "-sf", *options, url], stdout=subprocess.PIPE)
    return subprocess.Popen(["sha1sum"], stdin=curl.stdout, stdout=subprocess.PIPE, text=True)


def measure(store, ranged, site, digest):
    size = (site / "huge").stat().st_size
    with tempfile.TemporaryDirectory() as directory, Processes(directory) as processes:
        log = Path(directory) / "sent.log"
        settings = f"root {site}; expires 1h; access_log {log} sent;"
        origin = start_nginx(processes, settings, "log_format sent '$body_bytes_sent';")
        url = (
            RedisServer(processes).start().url if store == "Redis" else f"disk://{directory}/store"
        )
        options = ("--store", url, "--capacity", f"{2 * size}B")
        proxy = processes.proxy(origin.url, *options)
        probe = http.client.HTTPConnection("127.0.0.1", proxy.port)
        timed(probe, "/small")
        clients = [download(f"{proxy.url}/huge", number < 3, ranged) for number in range(8)]
        waits, peak = [], 0
        while any(client.poll() is None for client in clients):
            waits.append(timed(probe, "/small"))
            peak = max(peak, memory(proxy.process.pid, "Rss"))
            time.sleep(0.01)
        right = sum(client.stdout.read().startswith(digest) for client in clients)
        copies = sum(map(int, log.read_text().split())) / size
        proxy.stop()

        # Without the memory tier, so that the small hit comes from the store too.
        proxy = processes.proxy(origin.url, *options, "--memory-tier", "0")
        probe = http.client.HTTPConnection("127.0.0.1", proxy.port)
        smalls, ranges = [], []
        for first in random.Random(1).choices(range(size - 100), k=1000):
            smalls.append(timed(probe, "/small"))
            ranges.append(timed(probe, "/huge", {"Range": f"bytes={first}-{first + 99}"}))
    waits.sort()
    return [
        f"{store}, {'as a range' if ranged else 'whole'}",
        f"{right} of 8",
        f"{copies:.2f}",
        f"{peak:.0f}",
        f"{waits[len(waits) * 99 // 100]:.1f}",
        f"{median(ranges):.2f} ({median(ranges) / median(smalls):.1f}×)",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mebibytes", type=int, default=1024)
    with tempfile.TemporaryDirectory() as files:
        (Path(files) / "small").write_bytes(bytes(1024))
        checksum = hashlib.sha1()
        with (Path(files) / "huge").open("wb") as huge:
            for _ in range(parser.parse_args().mebibytes):
                checksum.update(piece := os.urandom(2**20))
                huge.write(piece)
        cases = [(store, ranged) for store in ("disk", "Redis") for ranged in (False, True)]
        rows = [measure(*case, Path(files), checksum.hexdigest()) for case in cases]
    header = ["store, and request", "right", "copies from the origin", "peak MiB, with the oracle"]
    header += ["small hits, p99 ms", "100-byte range, ms (× a small hit)"]
    print(Table("one huge file", header, rows).as_text())
