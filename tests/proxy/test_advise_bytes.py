"""What `advise` makes of ranges, and which files it takes for text."""

import json
import random

import pytest

from parsicache import load_trace
from parsicache.advice import report
from parsicache.advice.verdict import Question, advise
from parsicache.cli.config import load_settings
from policies.capacity import Capacity

MIB = 2**20
LINE = '::1 - - [09/Jun/2026:08:00:01 +0000] "GET {} HTTP/1.1" {} {} "-" "-" "{}"\n'


@pytest.fixture
def advice_on(tmp_path):
    def advice_on(lines, capacity=None):
        (path := tmp_path / "log").write_text("".join(lines))
        room = capacity and Capacity.parse(capacity)
        question = Question(load_trace(path), load_settings(None), False, room, None, 1)
        return report.as_json(advise(question, 1, lambda *_: None))

    return advice_on


def part(start, length, asked=None, target="/f"):
    return LINE.format(target, 206, length, asked or f"bytes={start}-{start + length - 1}")


def unlogged(length):
    return LINE.format("/f", 206, length, "-")


def whole(length):
    return LINE.format("/f", 200, length, "-")


CASES = {  # The lines, the requests that hit, and the share of the bytes that do.
    "disjoint, in one slice": ([part(n * 100, 100) for n in range(5)], 0, 0),
    "repeated": ([part(9 * MIB, 3 * MIB)] * 4, 3, 3 / 4),
    "overlapping": ([part(0, 2 * MIB), part(MIB, 2 * MIB), part(5, 2 * MIB)], 1, 3 / 6),
    "open-ended": ([part(0, 40, "bytes=0-"), part(0, 40, "bytes=30-")], 0, 10 / 80),
    "cut short": ([part(0, 10, "bytes=0-99"), part(10, 90)], 0, 0),
    "with the head's bytes": ([part(0, 350, "bytes=0-99"), part(0, 350, "bytes=100-199")], 0, 0),
    "the last bytes": ([part(0, 50), part(0, 50, "bytes=-50"), part(0, 25, "bytes=-25")], 1, 0.2),
    "after the whole": ([whole(3 * MIB), part(MIB, MIB), unlogged(MIB)], 2, 2 / 5),
    "before the whole": ([part(0, MIB), whole(3 * MIB)], 0, 1 / 4),
    "not logged": ([unlogged(MIB)] * 5, 0, 0),
    "not logged, past a cut 200": ([whole(10), *[unlogged(MIB)] * 5], 0, 0),
    "of a terabyte": ([part(0, 2**40)] * 2, 1, 1 / 2),
}


@pytest.mark.parametrize("case", CASES)
def test_a_range_hits_only_in_bytes_that_were_asked_for_before(advice_on, case):
    lines, hits, share = CASES[case]
    advice = advice_on(lines, "2TiB")
    assert (advice["cacheable"], advice["distinct"]) == (len(lines), 1)
    assert advice["misses"] == {"first-sight": len(lines) - hits}
    assert advice["byte_hit_ratio"] == pytest.approx(share)
    assert ("$http_range" in str(advice["caveats"])) == any(
        '"-"\n' in n and " 206 " in n for n in lines
    )


def test_random_ranges_hit_as_sets_of_bytes_say(advice_on):
    rng, unit, seen, lines = random.Random(1), 50_000, set(), []
    hits = old = total = 0
    for _ in range(300):
        name, start, length = rng.choice("abc"), rng.randrange(2000), rng.choice([1, 7, 90])
        wanted = {(name, n) for n in range(start, start + length)}
        hits, old, total = hits + (wanted <= seen), old + len(wanted & seen), total + length
        seen |= wanted
        lines.append(part(start * unit, length * unit, target=f"/{name}"))
    advice = advice_on(lines, "1GiB")
    assert (advice["hit_ratio"], advice["byte_hit_ratio"]) == pytest.approx(
        (hits / 300, old / total)
    )


def test_ranges_take_the_room_of_their_slices(advice_on):
    lines = [part(n % 30 * 5 * MIB, MIB) for n in range(90)]
    advice = advice_on(lines)
    assert (advice["footprint_bytes"], advice["enough_capacity"]) == (30 * MIB, "32MiB")
    assert advice_on(lines, "8MiB")["lru_hit_ratio"] == 0


def record(**fields):
    return json.dumps({"method": "GET", "uri": "/f", "status": 206, "size": 10} | fields) + "\n"


@pytest.mark.parametrize(
    ("head", "line"),
    [
        ("", lambda a, b: record(httpRange=f"bytes={a}-{b}")),
        ("", lambda a, b: record(wanted=f"bytes={a}-{b}")),
        ("", lambda a, b: record(request={"headers": {"Range": [f"bytes={a}-{b}"]}})),
        ("", lambda a, b: record(sent_http_content_range=f"bytes {a}-{b}/99")),
        ("method,url,status,bytes,Range\n", "GET,/f,206,10,{}-{}\n".format),
        (
            "#Fields: cs-method cs-uri-stem sc-status sc-bytes sc-range-start sc-range-end\n",
            "GET /f 206 10 {} {}\n".format,
        ),
    ],
)
def test_a_range_is_found_in_any_layout(advice_on, head, line):
    assert (
        advice_on([head, line(0, 9), line(10, 19), line(0, 9), line(20, 29)])["hit_ratio"] == 0.25
    )


def test_ranges_that_are_not_logged_repeat_once_they_exceed_their_object(advice_on):
    assert advice_on([record(size=40, sent=10)] * 10)["hit_ratio"] == 0.6


@pytest.mark.parametrize(
    ("target", "fields", "is_text"),
    [
        ("/depot/7/chunk/{}", {}, False),
        ("/get.php?file={}", {}, False),
        ("/a/?download={}", {}, False),
        ("/{}.HTML?v=1", {}, True),
        ("/{}.txt", {"status": 206}, False),
        ("/api/{}", {"contentType": "application/json; charset=utf-8"}, True),
        ("/{}/", {"sent_http_content_type": "image/png"}, False),
        ("/{}.js", {"sent_http_content_encoding": "br"}, False),
    ],
)
def test_a_file_is_text_only_on_evidence(advice_on, target, fields, is_text):
    lines = (
        record(**{"uri": target.format(n), "status": 200, "size": MIB} | fields) for n in "123"
    )
    assert ("compress = true" in str(advice_on(lines)["suggestions"])) == is_text
