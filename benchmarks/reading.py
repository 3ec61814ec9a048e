"""Reading and simulating a large Citi Bike file: `python -m benchmarks.reading [ROWS]`."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.simulator import best_time
from loadgen.reports.tables import Table
from parsicache import load_trace
from tests.support.processes import PARSICACHE

HEADER = (
    "ride_id,rideable_type,started_at,ended_at,start_station_name,start_station_id,"
    "end_station_name,end_station_id,start_lat,start_lng,end_lat,end_lng,member_casual\n"
)
ROW = (
    '"{0:016X}","electric_bike","{1}","{1}","Station St & {2} Ave","{2}.10","Other Ave & Some St",'
    '"5481.04",40.74232744,-73.95411749,40.72179134,-73.9504154,"member"\n'
)


def write_trips(path, rows):
    """Made-up trips in today's layout, out of order as the real ones are."""
    rng = np.random.default_rng(1)
    with path.open("w") as file:
        file.write(HEADER)
        for start in range(0, rows, 100_000):
            moments = np.datetime64("2024-09-01", "ms") + rng.integers(
                30 * 86_400_000, size=100_000
            )
            times = [text.replace("T", " ") for text in np.datetime_as_string(moments).tolist()]
            stations = (5000 + 2000 * rng.random(100_000) ** 3).astype(int).tolist()
            file.writelines(map(ROW.format, range(start, rows), times, stations))


def bare_pass(path):
    with path.open(newline="") as file:
        for _ in csv.reader(file):
            pass


def measure(path, rows):
    write_trips(path, rows)
    began = time.perf_counter()
    command = [*PARSICACHE, "simulate", path, "--policy", "lru", "--capacity", "500", "--jobs", "1"]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    whole = time.perf_counter() - began
    bare, ours = best_time(lambda: bare_pass(path), 1), best_time(lambda: load_trace(path), 1)
    figures = [f"{ours / rows * 1e6:.2f}", f"{bare / ours:.2f}×", f"{whole / rows * 1e6:.2f}"]
    return [f"{rows:,}", *figures, f"{usage.ru_maxrss / 1024:.0f}"]


if __name__ == "__main__":
    most = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000
    with tempfile.TemporaryDirectory() as directory:
        found = [measure(Path(directory) / "trips.csv", rows) for rows in (most // 10, most)]
    header = [
        "rows",
        "reading, µs a row",
        "speed over csv.reader",
        "with LRU and Belady",
        "peak MiB",
    ]
    print(Table("A Citi Bike file", header, found).as_text())
