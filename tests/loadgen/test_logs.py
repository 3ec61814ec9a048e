"""Access logs and research traces, in the layouts in which they are written."""

import csv
import json
import re

import pytest

from loadgen.logs.log import NO_ANSWER
from parsicache import InputError, load_trace
from tests.support.needs import shared
from tests.support.processes import cli_json

WHEN, ISO = "[09/Jun/2026:08:00:01 +0000]", "2026-06-09T08:00:01.000Z"
COMBINED = f'10.0.0.1 - - {WHEN} "GET /a?b=1 HTTP/1.1" 200 77 "-" "agent"'
CADDY = {"ts": 1780992001, "request": {"method": "GET", "uri": "/a?b=1"}, "status": 200, "size": 77}
LINES = {
    "trailing spaces": COMBINED.replace("b=1", "b=1  "),
    "no version": COMBINED.replace(" HTTP/1.1", " "),
    "IPv6": COMBINED.replace("10.0.0.1", "[::1]:5"),
    "status first": f'10.0.0.1 - - {WHEN}  200 "GET /a?b=1 HTTP/1.1" 77 "-" "agent" "-"',
    "Istio": f'[{ISO}] "GET /a?b=1 HTTP/2" 200 - via_upstream - "-" 5 77 3 2 "-" "x" "id" "h" "u"',
    "older Istio": f'[{ISO}] "GET /a?b=1 HTTP/2" 200 - "-" "-" 5 77 3 2 "-" "x" "id" "h" "u" out',
    "S3, a listing": f'o b {WHEN} 1.1.1.1 - r REST.GET.BUCKET - "GET /a?b=1" 200 - 77 - 1 1 "-"',
    "Caddy's console": "2026/06/09 08:00:01.000\tINFO\thttp.log.access\thandled\t"
    + json.dumps(CADDY | {"ts": None}),
    "a part": json.dumps(CADDY | {"size": 5, "resp_headers": {"Content-Range": ["bytes 0-4/77"]}}),
    "Envoy's flags": f'[{ISO}] "GET /a?b=1 HTTP/1.1" 200 DC,UF 5 77 3 - "-" "x" "id" "h" "u"',
    "classic ELB": f"{ISO} lb 10.0.0.1:5 10.0.0.2:80 0.1 0.2 0.3 200 200 5 77 "
    '"GET http://h:80/a?b=1 HTTP/1.1"',
    "S3, a range": f"o b {WHEN} 10.0.0.1 - r REST.GET.OBJECT a "
    '"GET /a?b=1 HTTP/1.1" 206 - 5 77 1 1 "-"',
    "HAProxy": "10.0.0.1:5 [09/Jun/2026:08:00:01.000] f~ b/s 0/0/1/2/+3 200 +77 - - ---- 1/1/0/0/0 "
    '0/0 {h|x} {y} "GET https://h/a?b=1 HTTP/2.0"',
    "name=value": f'{ISO} app[router]: at=info method=GET path="/a?b=1" host=h status=200 bytes=77',
    "nginx's uri and args": json.dumps(
        {"time_iso8601": ISO, "request_method": "GET", "uri": "/a", "args": "b=1", "bytes_sent": 77}
    ),
    "compose": f"\x1b[36mweb-1  | \x1b[0m{COMBINED}",
    "compose, JSON": f"web_1 | {json.dumps(CADDY)}",
    "syslog": f"<190>Jun  9 08:00:01 box nginx[7]: {COMBINED}",
    "RFC 5424": f"<190>1 {ISO} box caddy 7 - - {json.dumps(CADDY)}",
    "CRI, split": f"{ISO} stdout P {COMBINED[:50]}\n{ISO} stdout F {COMBINED[50:]}",
    "Docker, JSON": json.dumps({"log": json.dumps(CADDY) + "\n", "stream": "stderr", "time": ISO}),
    "journald": json.dumps({"MESSAGE": COMBINED, "_PID": "7"}),
    "W3C, whose fields change": "#Fields: date time sc-bytes cs-uri-query cs-uri-stem cs-method\n"
    "2026-06-09 08:00:01 77 b=1 /a GET\n#Fields: cs-method cs-uri",
}
NOISE = '2026/06/09 08:00:01 [error] 7#7: *1 failed, request: "GET /x HTTP/1.1", host: "h"\n'


def is_the_request(trace, count):
    found = (trace.names, trace.sizes.tolist(), trace.times.tolist())
    return found == (["/a?b=1"], [77], [1780992001 * 10**6] * count)


def test_every_expected_reading():
    for row in csv.DictReader(shared("logs/expected.csv").read_text().splitlines()):
        path = shared(f"logs/{row['file']}")
        if row["file"] == "statuses.log":
            advice = cli_json("advise", path)
            found = [advice[name] for name in ("cacheable", "distinct", "footprint_bytes")]
        else:
            trace = load_trace(path)
            found = [len(trace), len(trace.names), "" if trace.sizes is None else trace.sizes.sum()]
        assert list(map(str, found)) == [row["requests"], row["distinct"], row["bytes"]], path


@pytest.mark.parametrize("layout", LINES)
@pytest.mark.parametrize("noise", [0, 300])
def test_a_layout_needs_no_option_and_other_lines_are_counted(read, layout, noise):
    trace = read(NOISE * noise + f"{LINES[layout]}\n" * 3)
    assert is_the_request(trace, 3)
    assert sum(trace.skipped.values()) == noise


@pytest.mark.parametrize("indent", [None, 2])
def test_a_document_is_read_record_by_record(read, indent):
    entry = {
        "startedDateTime": ISO,
        "request": {"method": "GET", "url": "https://h/a?b=1#top"},
        "response": {"status": 200, "bodySize": -1, "content": {"size": 77, "text": "]" * 300}},
    }
    har = json.dumps({"log": {"version": "1.2", "entries": [entry] * 2000}}, indent=indent)
    assert is_the_request(read(har), 2000)
    assert is_the_request(read(json.dumps([CADDY] * 3, indent=indent)), 3)
    with pytest.raises(InputError, match="cut off"):
        read(har[: len(har) // 2])


@pytest.mark.parametrize(
    ("layout", "line"),
    [
        (
            "$msec|$body_bytes_sent|$request_method|$uri$is_args$args",
            "1780992001.000|77|GET|/a?b=1",
        ),
        (
            "log_format main '$upstream_addr $status '\n  '$bytes_sent $time_local "
            "$scheme://$host$request_uri $http_user_agent';",
            "a:1, b:2 200 77 09/Jun/2026:08:00:01 +0000 https://h/a?b=1 an agent",
        ),
        (
            'LogFormat "%D %B %t \\"%m %U%q\\" %>s \\"%{User-Agent}i\\"" mine',
            f'web-1 | 5 77 {WHEN} "GET /a?b=1" 200 "an \\"agent\\""',
        ),
        ('"%{%F}t %{%T}t %s %>s %b \\"%r\\""', '2026-06-09 08:00:01 302 200 77 "GET /a?b=1"'),
        ("$msec|$bytes_sent|$request_uri", "Jun  9 08:00:01 box nginx: 1780992001|77|/a?b=1"),
        ("%{%Y-%m-%d %T}t %b %r", "2026-06-09 08:00:01 77 GET /a?b=1 HTTP/1.1"),
    ],
)
def test_any_other_layout_can_be_described(read, layout, line):
    trace = read(f"{line}\nsomething else\n", log_format=layout)
    assert is_the_request(trace, 1)
    assert trace.skipped == {"it does not match --log-format": 1}


def test_columns_are_paths_in_json(read):
    text = "".join(json.dumps({"e": {"id": n % 2, "n": [9]}, "t": 9 - n}) + "\n" for n in range(4))
    trace = read(text, key_column="e.id", size_column="e.n.0", time_column="t")
    assert ([trace.names[code] for code in trace.codes], trace.sizes.sum()) == (list("1010"), 18)


REFUSED = {
    "an unknown layout": ("Jun 9 08:00:01 77 ms GET /a 200\n" * 9, {}, "--log-format"),
    "one with bars": ("1780992001|10.0.0.1|GET|/a|200\n" * 9, {}, "--log-format"),
    "only errors": (NOISE * 9, {}, "--log-format"),
    "a wrong format": (COMBINED + "\n", {"log_format": "$status|$uri"}, "no line of"),
    "a format with no target": (COMBINED + "\n", {"log_format": "%h %b"}, "%r or %U"),
    "a wrong path": ('{"a": {"b": 1}}\n', {"key_column": "a.c"}, "no field 'a.c' (it has a.b)"),
    "a flag as a size": (
        '{"k": 1, "s": true}\n',
        {"key_column": "k", "size_column": "s"},
        "size at",
    ),
    "deep lines": ('{"a":' * 50_000 + "1" + "}" * 50_000 + "\n", {}, "nested too deeply"),
    "a deep document": ('[{"a":' + "[" * 50_000, {}, "nested too deeply"),
    "a long line": ('{"a": "' + "x" * 2**21 + '"}\n', {}, "longer than"),
    "many wrappers": ("a | " * 9 + COMBINED + "\n", {}, "more than 4 wrappers"),
    "a bad row": ("1 2 0 0\n1 x 0 1\n", {"format": "arc"}, "line 2: this is no row"),
    "endless repeats": ("key,op,size,op_count\na,GET,1,99999999999\n", {}, "line 2"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(read, case):
    text, options, words = REFUSED[case]
    with pytest.raises(InputError, match=re.escape(words)):
        read(text, **options)


@pytest.mark.parametrize("tail", ["200 OK", "200 0.004 77", "200 - 0 77 3"])
def test_a_number_that_may_be_no_size_is_not_taken_for_one(read, tail):
    trace = read(f'10.0.0.1 - - {WHEN} "GET /a HTTP/1.1" {tail}\n')
    assert (trace.sizes, "no size can be told" in trace.notes[0]) == (None, True)


def test_hosts_are_kept_apart_live_as_in_the_simulator(read, tmp_path):
    hosts = ["a.test:443", "b.test:443", "A.test:80", "b.test:80"]
    trace = read("".join(f"{host} {COMBINED}\n" for host in hosts))
    assert (trace.names, len(set(trace.keys))) == (["a.test/a?b=1", "b.test/a?b=1"], 2)
    assert cli_json("demo", "--trace", tmp_path / "file")["misses"] == 2


def test_a_spreadsheets_serial_date_is_a_date(tmp_path):
    (path := tmp_path / "t.csv").write_text("key,time\na,46182.25\nb,46182.5\n")
    facts = cli_json("trace", "info", path)
    assert (facts["start"], facts["span_seconds"]) == ("2026-06-09 06:00:00", 6 * 3600)
    path.write_text("key,time\na,0\nb,46182.5\n")
    assert cli_json("trace", "info", path)["start"] is None


@pytest.mark.parametrize(
    "line",
    [
        f"@ 10.0.0.2, {COMBINED}",
        f'@:80 "10.0.0.3, 10.0.0.2" {COMBINED}',
        COMBINED.replace("- -", "@"),
        COMBINED.replace("- -", "@ -"),
        LINES["HAProxy"].replace("{h|", "{@|").replace("https://h", ""),
    ],
)
def test_a_host_is_found_wherever_it_stands_before_the_request(read, line):
    trace = read("".join(line.replace("@", host) + "\n" for host in ("a.test", "b.test")))
    assert trace.names == ["a.test/a?b=1", "b.test/a?b=1"]


def test_each_request_counts_once_and_one_with_no_answer_is_known(read):
    lines = [CADDY, CADDY | {"logger": "http.log.error"}, CADDY | {"status": 0}]
    text = "".join(json.dumps(line) + "\n" for line in lines)
    text += f"Jun  9 08:00:01 box nginx: message repeated 2 times: [ {COMBINED}]\n"
    assert read(text).log.statuses.tolist() == [200, NO_ANSWER, 200, 200]
    assert "two numbers" in read(COMBINED.replace(" 77 ", " 5 77 ") + "\n").notes[0]
