"""The benchmarks still run, at sizes too small to measure anything."""

import json
import subprocess
import sys

import pytest

from tests.support.needs import ROOT, library, program

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("reading 20000", "speed over csv.reader"),
        ("large --mebibytes 8", "8 of 8"),
        ("advise 3000", "a verdict in"),
        ("hostile --seconds 6 --runs memory+tls", "passed"),
        ("stock 300", "stock taken"),
        ("scale --one pooled-query 200", "bytes an entry"),
        ("peers --rounds 1 --seconds 1 --workloads misses --ours default", "× nginx"),
    ],
)
def test_a_benchmark_runs(arguments, expected):
    for name in ("wrk", "nginx", "varnishd", "curl", "redis-server"):
        program(name)
    command = [sys.executable, "-m", *f"benchmarks.{arguments}".split()]
    assert expected in subprocess.check_output(command, cwd=ROOT, text=True)


def test_every_cache_gets_the_whole_trace(tmp_path):
    for name in ("wrk", "nginx", "varnishd"):
        program(name)
    rows = "".join(f"{n % 90},{20_000 + n % 90}\n" for n in range(900))
    (trace := tmp_path / "t.csv").write_text("key,size\n" + rows)
    command = [sys.executable, "-m", "benchmarks.web_trace", trace, "--capacity=9MiB", "--rounds=1"]
    lines = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    sent = [int(line.split()[-4]) for line in lines if "default" in line]
    assert len(sent) == 2
    assert all(90 <= count <= 91 for count in sent)  # nginx counts the question too.


def test_the_cost_of_predictions_is_measured_beside_a_peer(tmp_path):
    library("libcachesim")
    (trace := tmp_path / "t.txt").write_text("".join(f"{n * n % 97}\n" for n in range(900)))
    for name in ("ours", "ThreeLCache"):
        command = [sys.executable, "-m", "benchmarks.prediction_cost", "--one", name, trace, "20"]
        _, requests, miss_ratio = json.loads(subprocess.check_output(command).splitlines()[-1])
        assert (requests, 0 < miss_ratio <= 1) == (900, True)
