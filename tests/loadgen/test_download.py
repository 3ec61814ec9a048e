"""The Citi Bike downloader, against a local mock of the bucket."""

import random
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from loadgen.traces import bucket as bucket_module
from loadgen.traces.load import load_each, load_one
from loadgen.traces.options import ReadOptions
from parsicache import InputError
from tests.support.bucket import serving_bucket
from tests.support.processes import cli, cli_json, free_port
from tests.support.trips import month_of_trips, requests_of, zipped

BALLAST = random.Random(1).randbytes(3_000_000)
MONTHS_2018 = {
    f"2018-citibike-tripdata/{n}_Month/2018{n:02}-citibike-tripdata_1.csv": month_of_trips(
        f"2018-{n:02}", *range(n * 2), 0
    )
    for n in range(1, 13)
}
OBJECTS = {
    "2018-citibike-tripdata.zip": zipped({"ballast": BALLAST, **MONTHS_2018}, zipfile.ZIP_STORED),
    "2021-citibike-tripdata.zip": zipped(
        {
            "2021/202103-citibike-tripdata.zip": zipped(
                {"202103-citibike-tripdata_1.csv": month_of_trips("2021-03", "n")}
            )
        }
    ),
    "201307-201402-citibike-tripdata.zip": b"not a month",
    "202409-citibike-tripdata.csv.zip": zipped(
        {"202409-citibike-tripdata.csv": month_of_trips("2024-09", "m")}
    ),
    "JC-201708 citibike-tripdata.csv.zip": zipped(
        {"JC-201708 citibike-tripdata.csv": month_of_trips("2017-08", "j")}
    ),
    "JC-202207-citbike-tripdata.csv.zip": zipped({"export.csv": month_of_trips("2022-07", "k")}),
    "index.html": b"",
}


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    monkeypatch.setattr(bucket_module, "FIRST_PAUSE", 0)
    with serving_bucket(OBJECTS) as server:
        server.options = ReadOptions(citibike_url=server.url, cache_dir=tmp_path / "kept")
        yield server


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("2018-01", "010"),
        ("2021-03", "n"),
        ("2024-09", "m"),
        ("jc-2017-08", "j"),
        ("JC-2022-07", "k"),
    ],
)
@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("faults", [False, True])
def test_a_month_is_found_and_fetched_once(bucket, source, expected, ranges, faults):
    bucket.ranges = ranges
    if faults:
        bucket.fault = lambda number, url: ("cut", "busy", None)[number % 3]
    assert requests_of(load_one(f"citibike:{source}", bucket.options)) == list(expected)
    if ranges:
        assert bucket.sent < len(BALLAST) / 20
    bucket.requests = 0
    assert requests_of(load_one(f"citibike:{source}", bucket.options)) == list(expected)
    assert bucket.requests == 0


def test_a_year_is_twelve_traces_from_one_download(bucket):
    bucket.ranges = False
    traces = list(load_each("citibike:2018", bucket.options))
    assert [trace.name for trace in traces] == [f"citibike:2018-{n:02}" for n in range(1, 13)]
    assert bucket.sent < 1.1 * len(BALLAST)


def test_readers_that_start_together_share_one_download(bucket):
    bucket.ranges = False
    with ThreadPoolExecutor(4) as readers:
        traces = list(readers.map(load_one, ["citibike:2018-01"] * 4, [bucket.options] * 4))
    assert [requests_of(trace) for trace in traces] == [list("010")] * 4
    assert bucket.sent < 1.1 * len(BALLAST)


def test_a_download_that_keeps_failing_leaves_nothing(bucket):
    bucket.ranges, bucket.fault = False, lambda number, url: None if url.query else "cut"
    with pytest.raises(InputError, match="cut"):
        load_one("citibike:2018-08", bucket.options)
    assert not [path for path in bucket.options.cache_dir.rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("source", "message"),
    [("2030-01", "has no trips"), ("2018-13", "should be like"), ("2012", "too early")],
)
def test_a_month_that_cannot_be_is_explained(bucket, source, message):
    with pytest.raises(InputError, match=message):
        load_one(f"citibike:{source}", bucket.options)


def test_offline_the_message_names_the_file_to_download():
    url = f"http://127.0.0.1:{free_port()}"
    done = cli("trace", "info", "citibike:2018-08", "--citibike-url", url)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert f"Download {url}/2018-citibike-tripdata.zip by hand" in done.stderr
    assert "--month 2018-08" in done.stderr


def test_the_papers_experiment_names_the_trivial_months(bucket):
    found = cli_json(
        "paper", "citibike:2018", "--citibike-url", bucket.url, "--capacity", 4, "--runs", 1
    )
    assert found["trivial"] == ["citibike:2018-01", "citibike:2018-02"]
    assert len(found["traces"]) == 10
