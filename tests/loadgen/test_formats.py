"""Files as their publishers write them, with results from another reader."""

import csv

import pytest

from parsicache import InputError, load_trace
from tests.support.needs import library, shared
from tests.support.processes import cli, cli_json
from tests.support.runs import run

SIZED = "formats/cloudphysics.oracleGeneral.bin.xz"


@pytest.mark.parametrize("row", range(7))
def test_every_expected_reading(row):
    name, *expected = list(csv.reader(shared("formats/expected.csv").read_text().splitlines()))[
        row + 1
    ]
    trace = load_trace(shared(f"formats/{name}"))
    misses = [run(trace, policy, 10).misses for policy in ("lru", "belady")]
    assert [len(trace), len(trace.names), sum(trace.skipped.values()), *misses] == list(
        map(int, expected)
    )


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("lru", [93_374, 81_722, 71_704]),
        ("fifo", [93_403, 84_025, 72_140]),
        ("sieve", [91_699, 76_707, 64_376]),
    ],
)
def test_libcachesims_pinned_counts_for_byte_capacities(policy, expected):
    trace = load_trace(shared(SIZED))
    assert [run(trace, policy, f"{size}MiB").misses for size in (128, 512, 1024)] == expected


def test_times_that_a_spreadsheet_cut_are_refused_until_the_files_order_is_chosen():
    path = shared("formats/citibike-times-lost.csv")
    with pytest.raises(InputError, match=r"line 2: '14:16\.4' has no date.*--order file"):
        load_trace(path)
    assert len(load_trace(path, order="file")) > 0


def test_info_counts_aloud_and_warns_of_a_trivial_capacity():
    path = shared("formats/apache-combined.log")
    shown = cli("trace", "info", path, "--capacity", 303).stderr
    assert "skipped 14 rows: not a GET" in shown
    assert "trivial" in shown
    assert "trivial" not in cli("trace", "info", path, "--capacity", 302).stderr
    facts = cli_json("trace", "info", "-", input=path.read_text())
    assert [facts[name] for name in ("format", "requests", "distinct", "skipped")] == [
        "log",
        986,
        303,
        14,
    ]


@pytest.mark.parametrize(
    "source", ["formats/citibike-2019-12.csv.xz", "formats/apache-combined.log", SIZED]
)
def test_libcachesim_reads_what_convert_writes_and_agrees(tmp_path, source):
    libcachesim, out = library("libcachesim"), tmp_path / "out.bin"
    assert cli("trace", "convert", shared(source), out).returncode == 0
    trace = load_trace(shared(source))
    for policy, theirs in (("lru", libcachesim.LRU), ("belady", libcachesim.Belady)):
        settings = libcachesim.ReaderInitParam(ignore_obj_size=True)
        reader = libcachesim.TraceReader(
            str(out), libcachesim.TraceType.ORACLE_GENERAL_TRACE, settings
        )
        ratio, _ = theirs(100).process_trace(reader)
        assert round(ratio * len(trace)) == run(trace, policy, 100).misses
