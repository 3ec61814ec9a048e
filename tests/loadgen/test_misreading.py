"""Files that are easily misread: other spellings, queries apart, telling words, and markers."""

import csv
import io
import json

import pytest

from parsicache import InputError
from tests.support.trips import requests_of

ISO, EPOCH, CLF = "2026-06-09T08:00:01Z", 1780992001, "[09/Jun/2026:08:00:01 +0000]"
PAGES = ["/s?p=1", "/s?p=2", "/s"]


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def table(rows, delimiter=","):
    csv.writer(out := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(rows)
    return out.getvalue()


def nested(record):
    root = {}
    for name, value in record.items():
        *groups, last = name.split(".")
        inner = root
        for group in groups:
            inner = inner.setdefault(group, {})
        inner[last] = value
    return root


NAMES = [  # Of the time, method, host, path, query, status and size.
    "request time, http method, server name, uri path, query string, status code, bytes sent",
    "event timestamp, request verb, host name, url path, url query, http status, response length",
    "req ts, req method, req domain, req pathname, req search, res status, res content length",
    "received at, cs method, http host, uri stem, raw query string, edge status code, sent bytes",
]
SPELLINGS = {
    "snake": "_".join,
    "kebab": "-".join,
    "dotted": ".".join,
    "upper": lambda words: "_".join(words).upper(),
    "camel": lambda words: words[0] + "".join(map(str.title, words[1:])),
    "Pascal": lambda words: "".join(map(str.title, words)),
}
WRITERS = {
    "JSON": json_lines,
    "CSV": lambda records: table([records[0], *(each.values() for each in records)]),
    "LTSV": lambda records: table(([f"{n}:{v}" for n, v in r.items()] for r in records), "\t"),
}


def served(names):
    rows = [("GET", "a.test", "p=1"), ("GET", "b.test", "?p=2"), ("GET", "a.test", "-")]
    rows.append(("PUT", "a.test", ""))
    return [dict(zip(names, (ISO, m, h, "/s", q, 203, 77), strict=True)) for m, h, q in rows]


def check_served(trace):
    assert requests_of(trace) == ["a.test/s?p=1", "b.test/s?p=2", "a.test/s"]
    assert (trace.sizes.tolist(), trace.log.statuses.tolist()) == ([77] * 3, [203] * 4)
    assert (set(trace.times.tolist()), trace.notes) == ({EPOCH * 10**6}, ())


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_fields_are_known_in_any_usual_spelling(read, spelling, writer):
    for names in NAMES:
        spelled = [SPELLINGS[spelling](name.split()) for name in names.split(", ")]
        check_served(read(WRITERS[writer](served(spelled))))


@pytest.mark.parametrize(
    "names",
    [
        "@timestamp http.request.method url.domain url.path url.query http.response.status_code "
        "http.response.body.bytes",
        "Request.Time Request.Method Request.Headers.Host Request.Path Request.QueryString "
        "Response.StatusCode Response.BodySize",
        "time data.httpMethod data.host data.requestUri data.args data.httpStatus data.sentBytes",
    ],
)
def test_fields_are_known_within_objects(read, names):
    check_served(read(json_lines(map(nested, served(names.split())))))


def test_fields_that_only_sound_alike_are_not_taken(read):
    others = {"requestTime": 0.25, "requestBytes": 5, "upstreamStatus": 502, "cacheStatus": 1}
    records = (
        others | {"method": "GET", "path": "/a", "clientHost": f"pc{n}.test", "hostname": f"p{n}"}
        for n in range(2)
    )
    trace = read(json_lines(records))
    assert (trace.names, trace.times, trace.sizes) == (["/a"], None, None)
    assert not trace.log.statuses.any()


@pytest.mark.parametrize(
    "fields",
    [
        lambda n: {"path": "/s", "query": {"p": n} if n else {}},
        lambda n: {"path": "/s", "queryString": [{"name": "p", "value": n}] * bool(n)},
        lambda n: {"path": "/s", "queryParams": {"p": [n]} if n else None},
        lambda n: {"request": "GET /s HTTP/1.1", "args": f"p={n}" * bool(n)},
        lambda n: {"uri": "/s", "fullUrl": "https://a.test/s" + f"?p={n}" * bool(n)},
        lambda n: {"target": "server::log", "uri": "/s" + f"?p={n}" * bool(n)},
        lambda n: {"uri": "/s" + f"?p={n}" * bool(n), "qs": f"p={n}" * bool(n)},
    ],
)
def test_a_query_joins_its_path_once(read, fields):
    trace = read(json_lines({"method": "GET", "size": 5} | fields(n) for n in (1, 2, 0)))
    assert (requests_of(trace), trace.notes) == (PAGES, ())


COMBINED = f'::1 - - {CLF} "GET /s HTTP/1.1" 200 5 "http://r/?a=1" "an agent"'
RECORD = {"method": "GET", "path": "/s", "status": 200, "size": 5}


@pytest.mark.parametrize(
    ("text", "options", "named"),
    [
        (json_lines([RECORD] * 300 + [RECORD | {"extra": {"q": "p=1"}}]), {}, "'extra.q'"),
        (json_lines([RECORD | {"params": {"p": 1}}]), {}, "'params'"),
        (json_lines([RECORD | {"query": "p=1"}]), {"key_column": "path"}, "'query'"),
        ("method,path,status,Abfrage\nGET,/s,200,p=1\n", {}, "'Abfrage'"),
        (f"{EPOCH}\tGET\t/s\t?p=1\t200\n", {}, "'column 4'"),
        ("path,queryString,n\n/s,p=1,5\n", {"key_column": "path"}, "'queryString'"),
        (f'{COMBINED} "p=1"\n', {}, "'p=1'"),
        (f'{COMBINED} rt=0.1 qs="p=1"\n', {}, "'qs=p=1'"),
        (f"{COMBINED} cache=HIT ?p\n", {}, "'?p'"),
        ("/s|p=1&q=2\n", {"log_format": "$uri|$mine"}, "'p=1&q=2'"),
    ],
    ids=range(10),
)
def test_a_query_that_is_not_joined_draws_a_remark(read, text, options, named):
    trace = read(text, **options)
    assert trace.names == ["/s"]
    assert any(named in note and "query" in note for note in trace.notes)


@pytest.mark.parametrize(
    "text",
    [
        f'{COMBINED} rt=0.1 up=a "bytes=0-4" "a=1; b=2"\n',
        json_lines([RECORD | {"cookie": "a=1", "id": "YQ==", "query_time": "0.1", "args": "-"}]),
    ],
)
def test_other_pairs_draw_no_remark(read, text):
    assert read(text).notes == ()


WORDS = [
    "Old Key Road",
    "key",
    "start station id",
    "a;b|c",
    "GET /index.html HTTP/1.1",
    f'::1 - - {CLF} "GET /s HTTP/1.1" 200 5',
    "ERROR 08:00:01 the disk is full again",
]


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("words", WORDS)
def test_a_sound_table_is_read_by_its_header_whatever_its_rows_hold(read, delimiter, words):
    rows = [[f"{n} h 5 m", f"k{n}", words if n == 1 else "1 a;b|c d"] for n in range(4)]
    keys, unnamed = ["k0", "k1", "k2", "k3"], table([["Took", "Dock id", "Note"], *rows], delimiter)
    with pytest.raises(InputError, match=r"line 1 has: Took, Dock id, Note\).*--key-column"):
        read(unnamed)
    assert requests_of(read(unnamed, key_column="Dock id")) == keys
    with pytest.raises(InputError, match="no column 'Road'; line 1 has: Took, Dock id, Note"):
        read(unnamed, key_column="Road")
    everywhere = [["took", "key", "message"], *([*row[:2], words] for row in rows)]
    assert requests_of(read(table(everywhere, delimiter))) == keys


def test_a_first_row_of_data_is_no_header_for_the_word_key(read):
    assert requests_of(read("Key West\nOld Town\n")) == ["Key West", "Old Town"]
    with pytest.raises(InputError, match="--key-column"):
        read("1,Key,20\n2,Lock,30\n")


def test_a_spreadsheets_units_and_totals_are_no_requests(read):
    trace = read("key,size,note\n-,B,-\na,5,x\nb,7,y\nTotal,12,\n")
    assert (trace.names, trace.skipped) == (["a", "b"], {"a row of units": 1, "a row of totals": 1})
    in_doubt = read("key,size\na,5\nTotal,12\n")
    assert (in_doubt.names, "line 3 is read as" in in_doubt.notes[0]) == (["a", "Total"], True)


@pytest.mark.parametrize("marker", ["*", "-----", "# phase 2, warm", "=== run 2 ===", "EOF"])
@pytest.mark.parametrize("spell", [str, hex, "blk_{}".format])
def test_a_marker_among_ids_is_skipped_and_counted(read, marker, spell):
    keys = [spell(n * 5 % 12) for n in range(30)]
    trace = read("\n".join([marker, *keys[:9], marker, *keys[9:], marker]) + "\n")
    assert (requests_of(trace), len(trace.names), trace.notes) == (keys, 12, ())
    assert trace.skipped == {f"a marker line, such as {marker!r}": 3}


@pytest.mark.parametrize(
    ("keys", "options"),
    [(["/a", "*", "/"], {}), (["cat", "*", "dog"], {}), (["1", "*", "2"], {"format": "keys"})],
)
def test_what_may_be_a_key_is_kept_with_a_remark(read, keys, options):
    trace = read("\n".join(keys) + "\n", **options)
    assert (requests_of(trace), "'*' is read as a key" in trace.notes[0]) == (keys, True)


def test_odd_keys_among_ids_are_kept(read):
    assert requests_of(read("1\nhome\n*\n-2\n#3\n4\n5\n" + "".join(f"{n}\n" for n in range(20))))[
        :4
    ] == ["1", "home", "-2", "#3"]


@pytest.mark.parametrize("text", ["1 8 30\n*\n1 2 9\n4 8 30\n", "key,n\n8,1\n*\n2,1\n8,1\n"])
def test_a_marker_among_rows_is_skipped_and_counted(read, text):
    trace = read(text)
    assert (requests_of(trace), trace.skipped) == (list("828"), {"a marker line": 1})
