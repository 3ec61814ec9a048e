"""The compiled head scanner against its Python twin."""

import random

import pytest

from proxy.limits import MAX_LIST_FIELD, MAX_REQUEST_FIELDS
from proxy.rules.scanner import MAX_FORWARDED_LINES
from tests.fuzz.targets import RESPONSE_SCANNERS, SCANNERS, scanner
from tests.support.twins import needs_kernels

pytestmark = needs_kernels

NAMES = [b"Host", b"cookie", b"COOKIE", b"Range", b"X_a", b"Referer", b"Connection", b"n" * 70]
NAMES += [b"Content-Length", b"ETag", b"Date", b"Via"]
VALUES = [b"", b"a", b"a=1; b=2", b"=;=,= =", b"a\tb", b"\xff\x80", b"close", b"a: b", b"x" * 300]
FAULTS = [b"\r", b"\n", b"\r\n", b" ", b"\t", b":", b"\0", b"\x7f", b"#", b"\x0b", b"\xc2", b""]


def random_head(rng):
    lines = [rng.choice([b"GET /a?b", b"HEAD /", b"PUT /\xff"]) + b" HTTP/1.%d" % rng.randrange(2)]
    lines += [b"%b: %b" % (rng.choice(NAMES), rng.choice(VALUES)) for _ in range(rng.randrange(6))]
    head = b"\r\n".join([*lines, b"", b""])
    for _ in range(rng.choice([0, 0, 1, 2])):
        at = rng.randrange(len(head))
        head = head[:at] + rng.choice(FAULTS) + head[at + rng.randrange(2) :]
    return head


@pytest.mark.parametrize("seed", range(4))
def test_they_agree_on_any_bytes_whole_or_split_anywhere(seed):
    rng, summarized = random.Random(seed), 0
    for _ in range(150):
        data = random_head(rng) + rng.choice([b"", random_head(rng)])
        scanner(data)
        for at in range(len(data) + 1):
            plain, compiled = (each.summarize_response(data[:at]) for each in RESPONSE_SCANNERS)
            assert plain == compiled
            for arguments in ((data[:at], 0), (data, at)):
                plain, compiled = (
                    (each.summarize(*arguments), each.scan(*arguments, 400, 4)) for each in SCANNERS
                )
                assert plain == compiled
                summarized += plain[0] is not None
    assert summarized > 100


@pytest.mark.parametrize("excess", [0, 1])
def test_they_agree_at_the_limits(excess):
    many = b"GET / HTTP/1.1\r\n" + b"Te: a\r\n" * (MAX_REQUEST_FIELDS + excess) + b"\r\n"
    start = b"GET / HTTP/1.1\r\nCookie: "
    long = start + b"a" * (MAX_LIST_FIELD + excess - len(start) - 4) + b"\r\n\r\n"
    for data in (many, long):
        plain, compiled = (each.summarize(data, 0) for each in SCANNERS)
        assert plain == compiled
        assert (plain is None) == bool(excess)
        plain, compiled = (each.summarize_response(data) for each in RESPONSE_SCANNERS)
        assert plain == compiled
        assert (plain is None) == bool(excess)
    names = b"".join(b"N%d: a\r\n" % n for n in range(MAX_FORWARDED_LINES + excess))
    expected = None if excess else names
    assert [each.forwarded(names + b"\r\n", 0, {}) for each in SCANNERS] == [expected] * 2


@pytest.mark.parametrize("start", [-1, 6, 2**40])
def test_a_start_outside_the_data_finds_nothing(start):
    assert (
        SCANNERS[1].scan(b"a: \r\n", start, 100, 9)
        is SCANNERS[1].summarize(b"GET /", start)
        is None
    )
