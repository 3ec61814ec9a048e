"""`simulate` with the policies of libCacheSim."""

import csv
import sys
from random import Random

import pytest

from loadgen.reports.tables import as_csv
from loadgen.simulation.conditions import PLAIN
from loadgen.simulation.result import result_of
from loadgen.simulation.simulator import Setup, Tally
from loadgen.simulation.yardstick import yardstick
from parsicache import InputError, Trace, load_trace, simulate
from policies.capacity import Capacity
from policies.registry import parse_policy
from tests.support.needs import library, shared
from tests.support.runs import real_trace


@pytest.fixture
def trace():
    library("libcachesim")
    keys = [int(Random(place).paretovariate(0.3)) % 400 for place in range(4000)]
    return Trace.of(keys, {str(key): 1 + key * 37 % 900 for key in keys})


@pytest.mark.parametrize(
    "case", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 12))]
)
def test_the_counts_are_those_of_the_library_run_by_itself(case):
    library("libcachesim")
    row = list(csv.DictReader(shared("traces/peers.csv").read_text().splitlines()))[case]
    for column, name in (("arc", "ARC"), ("lirs", "LIRS"), ("wtinylfu", "W-TinyLFU")):
        found = simulate(
            real_trace(row["trace"]), capacity=row["capacity"], policy=f"libcachesim:name={name}"
        )
        assert found.misses == int(row[column])


@pytest.mark.parametrize("capacity", [40, "20kB"])
def test_its_lru_gives_every_figure_that_ours_does(trace, capacity):
    ours = simulate(trace, capacity=capacity, policy="lru")
    theirs = simulate(trace, capacity=capacity, policy="libcachesim:name=lru")
    assert theirs.as_dict() == ours.as_dict() | {"policy": "libcachesim:name=lru"}
    assert theirs.timeline == ours.timeline


@pytest.mark.parametrize("name", ["Belady", "BeladySize"])
def test_a_policy_that_reads_ahead_is_given_the_future_and_labelled(trace, name):
    found = simulate(trace, capacity=5, policy=f"libcachesim:name={name}")
    assert found.clairvoyant
    assert found.misses == found.optimal_misses


def test_parameters_reach_the_policy(trace):
    usual, changed = (
        simulate(trace, capacity=60, policy=f"libcachesim:name=2Q{more}").misses
        for more in ("", ",a_in_size_ratio=0.8")
    )
    assert usual != changed


def test_a_policy_that_does_not_store_every_miss_is_never_said_to_beat_the_optimum():
    loop = Trace.of([1, 2, 3] * 200)
    setup = Setup(parse_policy("lru"), Capacity(1), seed=1)
    keeps_its_first_key = Tally(misses=401, evictions=400)
    found = result_of(loop, setup, PLAIN, keeps_its_first_key, yardstick(loop, setup.capacity))
    assert (found.optimal_misses, found.competitive_ratio) == (600, None)


def test_an_analysis_of_our_policies_can_stand_beside_its_rows(trace):
    policies = ("libcachesim:name=ARC", "adaptive-query")
    runs = [simulate(trace, capacity=40, policy=each, analyze=True) for each in policies]
    rows = list(csv.DictReader(as_csv([run.as_dict() for run in runs]).splitlines()))
    assert [bool(row["eta"]) for row in rows] == [False, True]


@pytest.mark.parametrize(
    ("policy", "capacity", "message"),
    [
        ("libcachesim", 9, "write libcachesim:name=NAME, with one of ARC, "),
        ("libcachesim:name=Ark", 9, "has no policy 'Ark'; choose from ARC, "),
        ("libcachesim:name=ARC,p=1", 9, "ARC has no parameter 'p'"),
        ("libcachesim:name=LRUK,k=two", 9, "k must be a whole number"),
        ("libcachesim:name=S3-FIFO", 1, "failed on trace at capacity 1: Invalid cache size"),
    ],
)
def test_wrong_input_gets_a_message_even_where_the_library_aborts(trace, policy, capacity, message):
    with pytest.raises(InputError, match=message):
        simulate(trace, capacity=capacity, policy=policy)


def test_without_the_library_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "libcachesim", None)
    with pytest.raises(InputError, match="pip install libcachesim"):
        simulate(load_trace("synthetic", limit=9), capacity=3, policy="libcachesim:name=ARC")


def test_the_proxy_is_told_that_only_the_simulator_has_them():
    with pytest.raises(InputError, match="runs in `parsicache simulate` only"):
        parse_policy("libcachesim:name=ARC")
