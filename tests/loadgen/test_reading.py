"""Files as they are really saved: each gives the clean file's result, or says why not."""

import bz2
import csv
import gzip
import io
import lzma
import tarfile
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadgen.traces.convert import write_trace
from loadgen.traces.info import describe
from loadgen.traces.streams import zstd
from loadgen.traces.text import MAX_LINE
from parsicache import InputError, Trace, load_trace
from tests.support.trips import HEADER, month_of_trips, requests_of, trips, zipped

CLEAN = trips(
    ("2018-03-02 09:00:00", "5379.10"),
    ("2018-03-01 13:30:00", "72"),
    ("2018-03-02 09:00:00", "JC1"),
    ("2018-03-01 09:05:00", "5379.1"),
    ("2018-03-01 10:00:00", "NULL"),
)
IN_TIME_ORDER = ["5379.1", "72", "5379.1", "JC1"]
LOG = '192.0.2.1 - - [20/May/2015:04:05:{:02} +0200] "{} HTTP/1.1" 200 {} "-" "agent"\n'
PACKERS = {
    "gzip": gzip.compress,
    "xz": lzma.compress,
    "zstd": zstd.compress,
    "bzip2": bz2.compress,
    "zip": lambda data: zipped({"any": data, "__MACOSX/._any": b"\0", ".DS_Store": b"\0"}),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "trace").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return load_trace(path, **options)

    return read


def dated(pattern):
    text = CLEAN
    for day in "12":
        text = text.replace(f"2018-03-0{day} ", pattern.format(day))
    return text


SAVED = {
    **{name: pack(CLEAN.encode()) for name, pack in PACKERS.items()},
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace("5379.", "5379,"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "header": CLEAN.replace(HEADER, " Duration,STARTED_AT , Start Station ID,Name"),
    "title": "Trips, March\n,,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "joined parts": CLEAN.replace("60,2018-03-01 09", f"\ufeff{HEADER}\n60,2018-03-01 09"),
    "float ids": CLEAN.replace(",72,", ",72.0,"),
    "am and pm": dated("3/{}/18 ").replace("13:30:00", "1:30 PM").replace("09:05:00", "9:05 AM"),
    "serial days": dated("4316{}")
    .replace("09:00:00", ".375")
    .replace("13:30:00", ".5625")
    .replace("09:05:00", ".378")
    .replace("10:00:00", ".4"),
    **{
        pattern: dated(pattern)
        for pattern in (
            "3/{}/2018 ",
            "0{}/03/2018 ",
            "{}.3.2018 ",
            "2018/03/0{} ",
            "{}-Mar-18 ",
            "2018-03-0{}T",
        )
    },
}


@pytest.mark.parametrize("form", SAVED)
def test_citi_bike_as_really_saved(read, form):
    trace = read(SAVED[form])
    assert (trace.format, requests_of(trace)) == ("citibike", IN_TIME_ORDER)
    assert trace.skipped == {"no start station": 1}
    assert describe(trace)["start"][:7] == "2018-03"


def test_the_files_order_can_be_kept(read):
    assert requests_of(read(CLEAN, order="file")) == ["5379.1", "72", "JC1", "5379.1"]


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("kept", [0.3, 0.99])
def test_a_cut_archive_is_refused(read, packer, kept):
    packed = PACKERS[packer]("".join(f"{n}\n" for n in range(50_000)).encode())
    with pytest.raises(InputError, match="cut off"):
        read(packed[: int(len(packed) * kept)])


def nested(depth):
    return gzip.compress(nested(depth - 1)) if depth else b"a\n"


AMBIGUOUS = "t,k\n1/2/2020,a\n2/1/2020,b\n"
REFUSED = {
    "empty": ("\n\n", {}, "has no requests"),
    "header alone": (HEADER + "\n", {}, "has no requests"),
    "cut row": (CLEAN[:-17], {}, "line 6: the file is cut off"),
    "cut in quotes": (CLEAN + '60,"2018', {}, "line 7: the file is cut off"),
    "cut log": ((LOG.format(1, "GET /", 5) * 3)[:-4], {}, "line 3: the file is cut off"),
    "cut record": (b"\0" * 12 + b"\1" + b"\0" * 20, {}, "9 of 24 bytes"),
    "cut utf-16": (CLEAN.encode("utf-16")[:-1], {}, "cut off"),
    "zero-filled": (CLEAN * 9 + "\0" * 9, {}, "NUL"),
    "shifted row": (CLEAN + "60,1,2,3,4\n", {}, "line 7: 5 fields"),
    "bad time": (CLEAN + "60,soon,1,x\n", {}, "line 7: 'soon' is not a time; give --order file"),
    "table": ("when,url\n1,/a\n2,/b\n", {}, "is a table.*when, url.*--key-column"),
    "table with a title": ("Report\n\nwhen;url\n1;/a\n2;/b\n", {}, "is a table"),
    "table with spaces": ("1 a 10\n2 b 20\n", {}, "is a table"),
    "no such column": ("a,b\n1,2\n", {"key_column": "c"}, "no column 'c'; line 1 has: a, b"),
    "no such number": ("1,2\n1,2\n", {"key_column": 3}, "no column 3"),
    "header or not": ("a,b\nc,d\n", {"key_column": 1}, "line 1: cannot tell.*--header-row"),
    "day or month": (AMBIGUOUS, {"key_column": "k", "time_column": "t"}, "line 2.*--date-order"),
    "size": ("key,size\na,1.024\n", {}, "line 2: size '1.024'.*--decimal-mark"),
    "long line": ("a\n" + "b" * (MAX_LINE + 1), {}, "line 2: longer than"),
    "nesting": (nested(5), {}, "nested in more than 4"),
    "two files": (zipped({"a": "1", "b": "2"}), {}, "holds a, b; choose one with --member"),
    "spreadsheet": (zipped({"[Content_Types].xml": ""}), {}, "save the sheet as CSV"),
    "json": ('{"t": 0, "key": "a"}\n{"t": 1, "key": "b"}\n', {}, "is JSON"),
    "a value called key": ("type,id\nkey,1\nvalue,2\n", {}, "is a table"),
    "uneven table": ("1 /a 5\n" * 9 + "2 /b c 6\n", {}, "is a table"),
    "half a header": ("1,abc,10\n2,7,11\n3,8,12\n", {"key_column": 2}, "--header-row"),
    "round thousand": ("key,size\na,2.000\n", {}, "--decimal-mark"),
    "twin columns": ("a b,a_b\n1,2\n", {"key_column": "ab"}, "several columns"),
    "short year": ("t,k\n24-01-31,a\n", {"key_column": "k", "time_column": "t"}, "--date-order"),
    "two layouts": (CLEAN + "x,y,start_station_id\n", {}, "line 7: a header of another layout"),
    "columns of a log": (LOG.format(1, "GET /", 5), {"key_column": 2}, "format log"),
    "missing part": (
        zipped({f"201804-citibike-tripdata_{n}.csv": CLEAN for n in (1, 3)}),
        {},
        "lacks a part",
    ),
    "no months": (zipped({"trips.csv": CLEAN}), {"month": 8}, "--month"),
    "not months": (zipped({"2024-09-stripe-eu": "a", "2024-09-stripe-us": "b"}), {}, "--member"),
    "delimiter": ("a\n", {"delimiter": "tab"}, "one punctuation mark"),
    "stray NUL": (CLEAN.replace("JC1", "J\0", 1), {}, "line 4: a NUL"),
    "tar": (tarfile.TarInfo("trace").tobuf() + CLEAN.encode() * 200, {}, "tar archive"),
    "picture": (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), {}, "neither text nor oracleGeneral"),
    "web page": ("<!DOCTYPE html>\n<p>Denied", {}, "web page"),
    "encoding": ("a\n", {"encoding": "hex"}, "--encoding hex"),
    "no times": ("a\n", {"order": "time"}, "no times"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_read_is_explained(read, case):
    content, options, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("007\n7\n 7.0 \n\nNULL", {}, ["007", "7", "7.0", "NULL"]),
        ("a,b\nc,d\n", {"format": "keys"}, ["a,b", "c,d"]),
        ("a,b\nc,d\n", {"key_column": 2, "header_row": 0}, ["b", "d"]),
        ("n\tid\n1\tx\n2\ty\n", {"key_column": 2}, ["x", "y"]),
        ("1|x\n2|y\n", {"key_column": "2"}, ["x", "y"]),
        ("1  x 5\n2  y 6\n", {"key_column": 2}, ["x", "y"]),
        ('Title\nObject ID;n\n"a;\nb";1\n', {"key_column": "object_id"}, ["a;\nb"]),
        ("clé,n\nà,1\n".encode("cp1252"), {"key_column": "clé"}, ["à"]),
        ("я\n".encode("cp1251"), {"encoding": "cp1251"}, ["я"]),
        (AMBIGUOUS, {"key_column": "k", "time_column": "t", "date_order": "dmy"}, ["b", "a"]),
        (AMBIGUOUS + "13/1/2020,c\n", {"key_column": "k", "time_column": "t"}, ["b", "c", "a"]),
        (
            "t,k\n2020-01-01T12:00:00+02:00,a\n2020-01-01T11:00:00Z,b\n",
            {"key_column": 2, "time_column": 1},
            ["a", "b"],
        ),
        (zipped({"a": "1", "b": "2"}), {"member": "b"}, ["2"]),
        (nested(4), {}, ["a"]),
        ("1,a,-\n2,b,10\n", {"key_column": 2, "size_column": 3}, ["a", "b"]),
        ("id,_id\na,b\n", {"key_column": "_id"}, ["b"]),
        ("#Fields: date cs-uri status\n2024-01-01 /a 200\n", {"key_column": "cs-uri"}, ["/a"]),
        ("host nginx[12]: " + LOG.format(1, "GET http://site.test/a?b", 5), {}, ["/a?b"]),
    ],
    ids=range(18),
)
def test_keys_are_text_and_options_settle_the_rest(read, content, options, expected):
    assert requests_of(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "remark"),
    [
        ("id\n1\n2\n", "is read as a key"),
        ('key,n\n"a,1\nb",2\n', "spans lines"),
        (zipped({"201803-citibike-tripdata.csv": CLEAN, "april.csv": CLEAN}), "april.csv"),
    ],
    ids=["heading", "stray quote", "unread member"],
)
def test_what_may_be_a_misreading_draws_a_remark(read, content, remark):
    assert remark in " ".join(read(content).notes)


def test_a_keys_size_is_the_largest_seen(read):
    assert read('key;size\na;"1.024"\nb;2,0\na;7\n').sizes.tolist() == [1024, 2]


def test_a_log_gives_the_targets_of_its_gets_as_they_were_sent(read):
    lines = [(9, r"GET /a\x22b?c=\xE9", 5), (1, "POST /a", 1), (3, "GET /b", "-")]
    trace = read("junk\n" + "".join(LOG.format(*line) for line in lines))
    assert requests_of(trace) == trace.targets == ['/a"b?c=%E9', "/b"]
    assert trace.skipped == {"not a log line": 1, "not a GET": 1}
    facts = describe(trace)
    assert (facts["start"], facts["span_seconds"], facts["footprint_bytes"]) == (
        "2015-05-20 02:05:03",
        6,
        5,
    )


YEAR = {
    "2018-citibike-tripdata/4_April/201804-citibike-tripdata_3.csv": month_of_trips("2018-04", "c"),
    "2018-citibike-tripdata/4_April/201804-citibike-tripdata_2.csv": month_of_trips("2018-04", "b"),
    "2018-citibike-tripdata/4_April/201804-citibike-tripdata.csv_1.csv": month_of_trips(
        "2018-04", "a"
    ),
    "2018-citibike-tripdata/201804-citibike-tripdata.csv": month_of_trips("2018-04", *"abc"),
    "__MACOSX/2018-citibike-tripdata/._201804-citibike-tripdata.csv": b"\0" * 999,
    "2018-citibike-tripdata/201805-citibike-tripdata.zip": zipped(
        {f"201805-citibike-tripdata-part{n}.csv": month_of_trips("2018-05", n) for n in (1, 2)}
    ),
}


@pytest.mark.parametrize(("month", "expected"), [("2018-04", "abc"), ("5", "12"), (None, "abc12")])
def test_a_yearly_archive_gives_one_copy_of_each_month(read, month, expected):
    assert requests_of(read(zipped(YEAR), month=month)) == list(expected)


def test_a_month_that_is_not_there_is_told_those_that_are(read):
    with pytest.raises(InputError, match="2018-04, 2018-05"):
        read(zipped(YEAR), month="2018-06")


names = st.text(st.sampled_from("a1é=+'\",; \n-@"), min_size=1, max_size=5).filter(
    lambda s: s == s.strip()
)


@given(
    st.lists(names, min_size=1, max_size=12), st.booleans(), st.sampled_from(["", ".gz", ".zst"])
)
def test_csv_round_trips_and_holds_no_formula(keys, sized, suffix):
    trace = Trace.of(keys, dict.fromkeys(keys, 5) if sized else None)
    with tempfile.TemporaryDirectory() as directory:
        write_trace(trace, path := f"{directory}/out.csv{suffix}", "csv")
        assert load_trace(path).keys == trace.keys
        if not suffix:
            cells = [row[0] for row in csv.reader(io.StringIO(Path(path).read_text()))]
            assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells)


@given(
    st.binary(max_size=60) | st.text(st.sampled_from('key,;"\n1/: \t'), max_size=60).map(str.encode)
)
def test_any_bytes_give_a_trace_or_a_message(content):
    with tempfile.TemporaryDirectory() as directory:
        (path := Path(directory) / "trace").write_bytes(content)
        for options in (
            {},
            {"key_column": 1, "time_column": 2},
            {"key_column": "key", "size_column": 2},
        ):
            try:
                assert len(load_trace(path, **options)) > 0
            except InputError as error:
                assert "trace" in str(error)
