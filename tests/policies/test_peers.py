"""Miss counts on real traces, against libCacheSim's."""

import csv

import pytest

from tests.support.needs import shared
from tests.support.runs import real_trace, run


@pytest.mark.parametrize("case", range(12))
def test_misses_equal_libcachesims(case):
    row = list(csv.DictReader(shared("traces/peers.csv").read_text().splitlines()))[case]
    trace = real_trace(row["trace"])
    for policy in ("belady", "lru", "fifo", "sieve", "s3fifo"):
        assert run(trace, policy, row["capacity"]).misses == int(row[policy]), policy
