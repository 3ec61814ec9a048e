"""Files that need no option, files that only resemble them, and what a refusal advises."""

import csv
import json
import re

import pytest

from loadgen.traces.info import describe
from parsicache import InputError, load_trace
from tests.support.needs import shared
from tests.support.processes import cli, cli_json
from tests.support.trips import requests_of

EPOCH = 1780992001
SERVED = [
    ("GET", "/a?b=1", 200, 1500),
    ("POST", "/form", 200, 5),
    ("GET", "/down", 503, 9),
    ("GET", "/a?b=1", 200, 1500),
]
CLF, ISO = "09/Jun/2026:08:00:01 +0000", "2026-06-09 08:00:01"
LOGS = {  # The lines above the requests, and a request's line.
    "CSV": ("time,method,url,status,bytes\n", ISO + ",{0},{1},{2},{3}"),
    "a spreadsheet's": (
        "Report\n;;;;\nWhen;Request;;Answer;\nTime;Request Method;URL;Status Code;Bytes Sent\n",
        "09.06.2026 08:00:01;{0};{1};{2},0;{3},0",
    ),
    "units": ("ts,method,url,status,bytes\ns,-,-,-,B\n", f"{EPOCH},{{0}},{{1}},{{2}},{{3}}"),
    "unknown names": ("Zeit\tArt\tSeite\tErgebnis\tsize\n", ISO + "\t{0}\t{1}\t{2}\t{3}"),
    "a referrer": ("referrer,verb,what,code,bytes,ts\n", "http://r/,{0},{1},{2},{3}," + ISO),
    "clients as hosts": (
        "host\tlogname\ttime\tmethod\turl\tresponse\tbytes\n",
        f"pc{{4}}.test\t-\t{EPOCH}\t{{0}}\t{{1}}\t{{2}}\t{{3}}",
    ),
    "a request column": ("ip,time,request,status,size\n", f'::1,[{CLF}],"{{0}} {{1}}",{{2}},{{3}}'),
    "no header": ("", f"10.0.0.1,[{CLF}],{{0}} {{1}} HTTP/1.1,{{2}},{{3}},an agent, unquoted"),
    "no header, a method column": ("", f"{EPOCH}\t{{0}}\t{{1}}\tHTTP/2\t{{2}}\t{{3}}"),
    "spaces": ("time method path status size\n", f"{EPOCH} {{0}} {{1}} {{2}} {{3}}"),
    "whole lines": (
        "id,message\n",
        f'{{4}},"::1 - - [{CLF}] ""{{0}} {{1}} HTTP/1.1"" {{2}} {{3}}"',
    ),
    "LTSV": (
        "",
        f"host:pc{{4}}.test\ttime:[{CLF}]\treq:{{0}} {{1}} HTTP/1.1\tstatus:{{2}}\tsize:{{3}}",
    ),
    "LTSV in compose": ("", f"web | time:{ISO}\tmethod:{{0}}\turi:{{1}}\tstatus:{{2}}\tsize:{{3}}"),
    "JSON from a data frame": (
        "// exported\n",
        f'{{{{"ts":{EPOCH},"method":"{{0}} ","uri":"{{1}}","status":{{2}}.0,"size":{{3}}}}}}',
    ),
}


def log_text(layout):
    head, line = LOGS[layout]
    return head + "".join(line.format(*served, n) + "\n" for n, served in enumerate(SERVED))


def test_every_expected_case():
    rows = list(csv.DictReader(shared("cases/files/expected.csv").read_text().splitlines()))
    assert rows
    for row in rows:
        path, result = shared(f"cases/files/{row['file']}"), row["right result"]
        if not row["requests"]:
            refusal = cli("advise", path)
            assert (refusal.returncode, "holds no requests" in refusal.stderr) == (2, True)
            continue
        trace = load_trace(path)
        found = [len(trace), len(trace.names), "" if trace.sizes is None else trace.sizes.sum()]
        assert list(map(str, found)) == [row["requests"], row["distinct"], row["bytes"]], path
        assert "left out" not in " ".join(trace.notes)
        if named := re.search(r"read as (?:a|format) (\w+)", result):
            assert trace.format == named[1]
        if "not cacheable" in result:
            assert cli_json("advise", path)["cacheable"] == len(trace) - 2


def test_the_sample_of_a_cdn_needs_no_option():
    trace = load_trace(shared("cdn/wiki2019-text.csv.xz"))
    assert (len(trace), trace.sizes is None, trace.times is None) == (150_000, False, False)


@pytest.mark.parametrize("layout", LOGS)
def test_a_log_keeps_its_methods_and_statuses(read, layout):
    trace = read(log_text(layout))
    assert (trace.format, requests_of(trace)) == ("log", ["/a?b=1", "/down", "/a?b=1"])
    assert (trace.log.statuses.tolist(), trace.sizes.tolist()) == ([200, 200, 503, 200], [1500, 9])
    assert (trace.skipped["not a GET"], set(trace.times.tolist())) == (1, {EPOCH * 10**6})


def test_advise_knows_a_tables_errors_for_uncacheable(tmp_path):
    (path := tmp_path / "log").write_text(log_text("CSV"))
    advice = cli_json("advise", path)
    assert (advice["requests"], advice["cacheable"]) == (3, 2)


def test_options_choose_among_a_tables_columns(read):
    text = "who,method,url,status,octets\n" + "x,GET,/a,200,7\ny,POST,/b,200,8\n"
    assert read(text, key_column="url", size_column="octets").sizes.tolist() == [7]
    assert requests_of(read(text, key_column="who")) == ["x", "y"]
    assert requests_of(read(text, format="csv", key_column="url")) == ["/a", "/b"]


def test_a_tables_sites_are_kept_apart_and_its_odd_rows_counted(read):
    header = "host,method,path,status,bytes\n"
    rows = 'a.test,GET,/,200,"1,024"\nb.test,GET,/,2.00E+02,5\n'
    trace = read(header + rows + ",,,,\n" + header + "a.test,GET,/x,y,200,5\n" + rows)
    assert (trace.names, trace.sizes.tolist()) == (["a.test/", "b.test/"], [1024, 5])
    assert (trace.log.statuses.tolist(), trace.skipped) == ([200] * 4, {"not a log line": 1})


META = "timestamp,cacheKey,OpType,objectSize,responseSize,responseHeaderSize,rangeStart,rangeEnd\n"
OF_2016 = "-5\t\timage/png\t30\t1E-4\tcp4006 hit\n-5\t?v\timage/png\t9\t1E-4\tcp4006 miss\n"
PUBLISHED = {  # The text, its format, its keys in order, their sizes, and its span in seconds.
    "Wikimedia's text": (
        "relative_unix\thashed_host_path_query\tresponse_size\ttime_firstbyte\n"
        "40000\t-7\t30\t1.8E-4\n40002\t7\t9\t0.2\n",
        ("wikimedia", ["-7", "7"], [30, 9], 2),
    ),
    "Wikimedia's images": (
        "relative_unix\thashed_path_query\timage_type\tresponse_size\ttime_firstbyte\n"
        "0\t9007199254740993\tsvg+xml\t30\t1.8E-4\n1\t9007199254740992\tpng\t9\t0.2\n",
        ("wikimedia", ["9007199254740993", "9007199254740992"], [30, 9], 1),
    ),
    "Wikimedia's of 2016": (
        "hashed_host_and_path\turi_query\tcontent_type\tresponse_size\tttfb\tX_Cache\n" + OF_2016,
        ("wikimedia", ["-5:", "-5:?v"], [30, 9], None),
    ),
    "the same with no header": (OF_2016, ("wikimedia", ["-5:", "-5:?v"], [30, 9], None)),
    "Meta's, with ranges and unknown sizes": (
        f"{META}{EPOCH}000,0a,1,900,150,50,0,99\n{EPOCH}100,0b,1,-1,80,50,-1,-1\n"
        f"{META}{EPOCH}200,0a,1,900,150,50,100,199\n{EPOCH}500,0c,1,-1,60,50,40,49\n",
        ("meta-cdn", ["0a", "0b", "0a", "0c"], [900, 30, 50], 0.5),
    ),
    "webcachesim's": ("1 8 30\n1 2 9\n4 8 30\n", ("webcachesim", list("828"), [30, 9], 3)),
    "LRB's": ("0 8 30 1\n0 2 9 0\n1 8 30 1\n", ("webcachesim", list("828"), [30, 9], 1)),
    "with its names": (
        "time,id,size\n1,8,30\n1,2,9\n4,8,30\n",
        ("webcachesim", list("828"), [30, 9], 3),
    ),
    "ARC's, unnumbered": ("7 2 0 0\n3 1 0 0\n8 1 0 0\n", ("arc", list("7838"), None, None)),
    "Twitter's, saved again": (
        "0;a;1;30;1;GET;0;\n\n;;;;;;;\n1;b;1;5;1;set;9;\n2;a;1;30;1;get;0;\n",
        ("twitter", ["a", "a"], [30], 2),
    ),
    "Twitter's odd keys": (
        '0,a,b,1,30,1,get,0\n2,c"d,1,9,1,get,0\n',
        ("twitter", ["a,b", 'c"d'], [30, 9], 2),
    ),
}


@pytest.mark.parametrize("case", PUBLISHED)
def test_a_published_trace_needs_no_option(read, case):
    text, expected = PUBLISHED[case]
    trace = read(text)
    sizes = None if trace.sizes is None else trace.sizes.tolist()
    assert (trace.format, requests_of(trace), sizes, describe(trace)["span_seconds"]) == expected


@pytest.mark.parametrize(
    "text",
    [
        "9 1 50\n3 2 60\n1 1 50\n",  # Time would go back.
        "1 7 5\n2 7 3\n3 7 4\n",  # An object would change its size.
        "1 2 3\n4 5 6\n7 8 9\n",
        "day shop sales\n1 8 30\n1 2 9\n4 8 30\n",
        "1,8,30\n1,2,9\n4,8,30\n",
        "1 17 0 0\n2 40 0 0\n3 17 0 0\n",
        "1 8 30 0\n1 2 9 1\n4 8 30 2\n",  # As much ARC's as LRB's.
        "n/a,a,1,30,1,get,0\n" + "1,a,1,30,1,get,0\n" * 3,
        "method,path,status\ncard,/shop,paid\ncash,/till,open\n",
    ],
)
def test_a_table_that_only_resembles_a_known_one_is_refused(read, text):
    with pytest.raises(InputError, match=r"is a table.*--key-column"):
        read(text)


FRAMES = "".join(f"\tat shop.Cart.add(Cart.java:{n})\n" for n in range(300))
MESSAGES = {
    "Python's": "ERROR 2026-06-09 08:00:01,5 Not Found: /a\nTraceback (most recent call last):"
    '\n  File "/srv/shop.py", line 9, in show\n    return cart[n]\nKeyError: 3\n',
    "with no time": "WARNING:root:disk is slow\nINFO:db:connected to it\n",
    "Java's": "08:00:01.5 [main] ERROR Cart - failed\njava.lang.Error: no\n" + FRAMES,
    "Node's": "TypeError: x is undefined\n    at show (/srv/shop.js:9:3)\n",
    "PHP's": "[09-Jun-2026 08:00:01 UTC] PHP Warning: no x in /srv/a.php on line 9\n",
    "pairs": 'level=error msg="no disk" path=/srv\n',
    "a package manager's": "2026-06-09 08:00:01 status installed shop\n",
    "JSON": '{"level": "error", "message": "no file", "path": "/srv/a", "code": 2}\n',
    "JSON, during a request": '{"level": "ERROR", "method": "GET", "url": "/a", "msg": "no"}\n',
    "with a context": '[2026-06-09 08:00:01] app.ERROR: no {"method": "GET", "url": "/a"}\n',
    "LTSV": "time:2026-06-09T08:00:01Z\tlevel:error\tmessage:no disk\n",
}


@pytest.mark.parametrize("kind", MESSAGES)
def test_an_applications_log_holds_no_requests(read, kind):
    with pytest.raises(InputError, match=r"holds no requests.*--format keys"):
        read(MESSAGES[kind] * 3)
    assert len(read(MESSAGES[kind], format="keys")) == MESSAGES[kind].count("\n")


@pytest.mark.parametrize(
    "line", ["This is the sentence that follows sentence {}.", "Unpacking part{} ..."]
)
def test_prose_holds_no_requests(read, line):
    with pytest.raises(InputError, match="holds no requests"):
        read("".join(line.format(n) + "\n" for n in range(20)))


@pytest.mark.parametrize(
    "keys",
    [
        ["/error", "/ERROR/500.html", "https://a.test/?at=08:00:01", "/a b"],
        ["W 21 St & 6 Ave", "Pier 40 - Hudson River Park", "Error Rd"],
        ["how do I mend a flat tyre at home", "error 404 meaning", "weather"],
        ["GET /a", "GET /b"],
        ["user:1:INFO", "2026-06-09 08:00:01", "ERROR"],
    ],
)
def test_a_list_of_keys_is_still_one(read, keys):
    trace = read("\n".join(keys * 5) + "\n")
    assert (trace.format, trace.names) == ("keys", keys)


@pytest.mark.parametrize(
    ("targets", "is_remarked"),
    [(["/s?", "/a"], True), (["/s?", "/s?q=1"], False), (["/font.eot?", "/a"], False)],
)
def test_queries_seem_left_out_only_if_none_is_there(read, targets, is_remarked):
    trace = read("".join(f'::1 - - [{CLF}] "GET {each} HTTP/1.1" 200 5\n' for each in targets))
    assert ("left out" in " ".join(trace.notes)) == is_remarked


def test_a_document_may_follow_a_fence(read):
    records = json.dumps([{"method": "GET", "uri": "/a"}] * 2, indent=1)
    assert requests_of(read(f"```json\n{records}\n```\n")) == ["/a", "/a"]


RECORD = '{"ids": [4, 5], "user": {"id": 7}, "n": null, "kb": "big"}\n'
ADVICE = {  # The text, the options refused, words of the refusal, and the options that it advises.
    "a list": (
        RECORD,
        {"key_column": "ids"},
        "holds a list.*--key-column ids.0",
        {"key_column": "ids.0"},
    ),
    "an object": (
        RECORD,
        {"key_column": "user"},
        "--key-column user.id",
        {"key_column": "user.id"},
    ),
    "an inner name": (
        RECORD,
        {"key_column": "id"},
        "it has ids.0, user.id",
        {"key_column": "user.id"},
    ),
    "null": (RECORD, {"key_column": "n"}, "always empty.*--key-column", {"key_column": "kb"}),
    "no size": (
        RECORD,
        {"key_column": "kb", "size_column": "kb"},
        "'big'.*--size-column",
        {"key_column": "kb", "size_column": "ids.1"},
    ),
    "the header's line": (
        "a,b\n1,2\n",
        {"key_column": "a", "header_row": 2},
        "line 2 has: 1, 2.*--header-row",
        {"key_column": "a", "header_row": 1},
    ),
    "the delimiter": (
        "a:b\n1:2\n",
        {"key_column": "a"},
        "one column.*--delimiter",
        {"key_column": "a", "delimiter": ":"},
    ),
    "the decimal mark": (
        "key,size\na,1.024\n",
        {},
        "--decimal-mark , reads",
        {"decimal_mark": ","},
    ),
    "text as binary": ("a\n" * 12, {"format": "oracleGeneral"}, "leave out --format", {}),
    "no header": ("a\n", {"format": "meta-cdn"}, "leave out --format", {}),
    "no stations": ("a\n", {"format": "citibike"}, "leave out --format", {}),
    "no times": ("a\n", {"order": "time"}, "--order file$", {"order": "file"}),
    "bare numbers": ("1,8,30\n4,8,30\n", {}, "--format.*webcachesim", {"format": "webcachesim"}),
    "rounded keys": (
        "hashed_path_query,response_size\n1.7E+18,5\n",
        {},
        "line 2.*--key-column",
        {"key_column": "hashed_path_query"},
    ),
    "dates both ways": (
        "key,time\na,13/1/2020\nb,1/13/2020\n",
        {},
        "--date-order mdy and --order file",
        {"date_order": "mdy", "order": "file"},
    ),
}


@pytest.mark.parametrize("case", ADVICE)
def test_the_option_that_a_refusal_names_helps(read, case):
    text, refused, words, advised = ADVICE[case]
    with pytest.raises(InputError, match=words):
        read(text, **refused)
    assert len(read(text, **advised)) > 0
