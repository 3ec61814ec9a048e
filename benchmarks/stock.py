"""How long a proxy takes to take stock of a disk: `python -m benchmarks.stock [ENTRIES...]`.

It prints how each further size compares with the first. With `--cold`, which needs root, the
kernel's page cache is emptied before the start.
"""

import argparse
import os
import re
import tempfile
import time
import urllib.request
from pathlib import Path
from statistics import median

from benchmarks.scale import BODY, entry_of
from parsicache.cli.config import load_config
from proxy.config.partitions import store_identity
from proxy.config.router import Router
from proxy.limits import Buffers
from proxy.stores.disk import record
from proxy.stores.registry import open_store
from tests.support.processes import Processes, eventually, free_port


def fill(file, count):
    """As a proxy would have left it."""
    config, now = load_config(file), time.time()
    store = open_store(config.store, config.name, store_identity(config), Buffers(0))
    store.directory.open()
    store.directory.try_writing()
    rules = Router(config).routes[0].rules
    for number in range(count):
        entry = entry_of(b"/%d" % number, number, now)
        entry.size, entry.rules = len(BODY), rules
        entry.surcharge = store.surcharge(entry)
        written = record.encode(store.author, entry) + record.encode_body(entry, BODY)
        store.directory.write_entry(entry.key, written)
    store.directory.close()


def processor_time(pid):
    """In seconds, with that of the children that have ended, such as the prefetcher."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[11:15]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def measure(count, cold):
    """Returns the seconds that it took."""
    with tempfile.TemporaryDirectory() as directory, Processes(directory) as processes:
        (file := Path(directory) / "site.toml").write_text(
            f'origin = "http://127.0.0.1:{free_port()}"\nstore = "disk://{directory}/store"\n'
            f'capacity = "{count * 5}kB"'
        )
        fill(file, count)
        os.sync()
        if cold:
            Path("/proc/sys/vm/drop_caches").write_text("3")
        began, first = time.perf_counter(), None
        proxy = processes.proxy(None, "--config", file)
        to_start = processor_time(proxy.process.pid)
        opener, waits = urllib.request.build_opener(urllib.request.ProxyHandler({})), []
        while not waits or proxy.stats()["store_taking_stock"]:
            asked = time.perf_counter()
            with opener.open(f"{proxy.url}/{len(waits) * 7919 % count}") as response:
                assert response.headers["Cache-Status"].endswith("hit")
            waits.append(time.perf_counter() - asked)
            first = first or time.perf_counter() - began
            time.sleep(0.05)
        seconds = eventually(lambda: re.search(r"stock of .* in (\S+) s", proxy.log.read_text()))[1]
        assert proxy.stats()["entries"] == count
        busy = processor_time(proxy.process.pid) - to_start
        print(
            f"{count:,} entries: stock taken in {seconds} s, with {busy:.1f} s of processor time; "
            f"first hit {first:.1f} s after the start; "
            f"hits meanwhile {median(waits) * 1000:.0f} ms at the median"
        )
        return float(seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("entries", nargs="*", type=int, default=[100_000, 1_000_000])
    parser.add_argument("--cold", action="store_true")
    chosen = parser.parse_args()
    fewest, *others = chosen.entries
    # A machine's speed drifts during the long runs, so the short one stands on both sides of them.
    before = [measure(fewest, chosen.cold) for _ in range(2 if others else 1)]
    for entries in others:
        seconds = measure(entries, chosen.cold)
        after = [measure(fewest, chosen.cold) for _ in range(2)]
        if base := median(before + after):
            print(f"{entries / fewest:g} times the entries: {seconds / base:.1f} times as long")
