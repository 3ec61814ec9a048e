"""The work for a request grows no faster than the text of the client and of the origin.

Each case is a long, odd value in some place. A whole proxy serves it at two lengths, under
Valgrind, which counts the instructions. Run as a module, this file is that program.
"""

import asyncio
import contextlib
import random
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
import uvloop

from proxy.http.framing import Chunked
from proxy.server.connection import Connection
from tests.support import instructions
from tests.support.http import Origin, chunk, reply, request
from tests.support.needs import ROOT
from tests.support.processes import free_port
from tests.support.rig import Clock, start_from_file

SHORT, GROWTH = 2000, 4
TOLERATED = 1.4 * GROWTH
"""Work that grows with the square comes to 16 times as much."""

SITE = """
trusted_proxies = ["127.0.0.1", "1.0.0.0/8"]
purge_from = ["127.0.0.1"]
origin = "{origin}/base"
access_log = "/dev/null"
access_log_format = "json"

[defaults]
preserve_host = true
ignore_query = ["*a*a*b", "utm_*"]
sort_query = true
compress = true
key_headers = ["Accept-Language"]
key_cookies = ["*a*a*d"]
follow_redirects = ["*a*a*.invalid"]
ignore_cookies = ["*a*a*b"]
bypass_cookies = ["*a*a*a*c"]
response_headers = { X-Frame-Options = "DENY" }

[[routes]]
host = "*a*a*.b"
cache = false

[[routes]]
path = ["*a*a*b", "*/*/*/*.b"]
ignore_reload = true

[[routes]]
path = "/as-sent*"
encodings = "*"
"""

# The fields of one group get the value together. None of them hides another from the proxy.
REQUEST_FIELDS = [
    "accept-language accept-charset accept-encoding user-agent referer",
    "cache-control cookie x-forwarded-for x-forwarded-proto x-forwarded-host x-forwarded-port",
    "pragma connection upgrade via forwarded expect",
    "if-none-match range if-range x-real-ip origin x-purge-method x-url x-content-type",
    "if-modified-since authorization if-match if-unmodified-since clear-cache",
    "host",
    "content-length",
    "transfer-encoding",
]
RESPONSE_FIELDS = [
    "cache-control cdn-cache-control age date content-type connection",
    "etag last-modified vary content-encoding surrogate-key cache-tag xkey surrogate-control",
    "expires pragma location content-location content-range set-cookie",
    "content-length",
    "transfer-encoding",
]
OTHER_PLACES = ["path", "query", "absolute", "lines", "status", "chunks", "dribble"]
PLACES = [
    *(("request", names) for names in REQUEST_FIELDS),
    *(("response", names) for names in RESPONSE_FIELDS),
    *((place, "") for place in OTHER_PLACES),
]

RUNS = ["a", " ", "0", "a,", '"', "{},", "/.", "{}=;"]
PIECES = [
    *'aA01 \t,;="\\/.-_:%&?+*[]@\xe9',
    "%2e",
    "%25",
    "..",
    "q=",
    "for=",
    "W/",
    "1.1.1.1",
    "{}",
]


def cases(seed):
    """A place, and what comes before, all along and after its value. `{}` is a running number."""
    rng = random.Random(seed)

    def text(least, most):
        return "".join(rng.choices(PIECES, k=rng.randint(least, most)))

    for place in PLACES:
        yield from ((place, "a", run, "b") for run in RUNS[seed % 2 :: 2])
        yield from ((place, text(0, 2), text(1, 3), text(0, 2)) for _ in range(3))


def value_of(before, run, after, length):
    return before + "".join(run.replace("{}", f"{n:x}") for n in range(length))[:length] + after


def exchanges(kind, names, value):
    """The requests to send, and the origin's answer."""
    varied = "Accept-Language, Accept-Charset, Accept-Encoding, Cookie"
    usual = reply(headers={"ETag": '"1"', "Vary": varied})
    fields = dict.fromkeys(names.title().split(), value)
    target, extra = "/as-sent" if len(value) % 2 else "/", {}
    if kind == "request":
        extra = fields
    elif kind == "response":
        usual = reply(headers=fields, cache=None if "Expires" in fields else "max-age=60")
    elif kind in ("path", "query", "absolute"):
        start = {"path": "/", "query": "/?", "absolute": "http://"}[kind]
        target = start + value.replace(" ", "+").replace("\t", "+")
    elif kind == "lines":
        extra = {f"X_{n}": value[:8] for n in range(len(value) // 40)}
        names = {f"X-{n}": value[:8] for n in range(len(value) // 20)}
        listed = ",".join(names)
        usual = reply(headers=names | {"Connection": listed, "Vary": listed})
    elif kind == "status":
        usual = usual.replace(b" Whatever", f" {value[1:-1]}\x01".encode("latin-1"))
    elif kind == "chunks":
        framing = {"Transfer-Encoding": "chunked"}
        body = chunk(b"a") * (len(value) // 8) + f"0\r\nA: {value}\r\n\r\n".encode("latin-1")
        return [request("/", framing, "PUT") + body], usual
    methods = ("GET", "GET", "POST", "PURGE")
    return [request(target, extra, method) for method in methods], usual


def dribble(rig, value):
    """A socket would join such small writes, so these go straight to the parsers."""
    connection, decoder = Connection(rig.proxy.server, b"127.0.0.1", False, b""), Chunked()
    connection.update_charge = lambda: None
    connection.transport = SimpleNamespace(is_closing=lambda: False)
    for data in (b"GET /", *[b"a" * 16] * (len(value) // 16)):
        connection.data_received(data)
    for data in (b"0\r\nA: ", *[b"a" * 16] * (len(value) // 16)):
        decoder.feed(data)


async def serve(rig, place, value):
    if place[0] == "dribble":
        return dribble(rig, value)
    requests, answer = exchanges(*place, value)
    rig.origin.answer = lambda request: request.writer.write(answer)
    for sent in requests:
        client = (await rig.connect()).send(sent)
        # The origin may be waiting for a body that never comes, and the client will not wait.
        client.writer.write_eof()
        with contextlib.suppress(ConnectionError, asyncio.IncompleteReadError):
            await client.reader.read()
        client.leave()
    rig.origin.seen.clear()
    return None


async def serve_cases(seed, directory):
    async with contextlib.AsyncExitStack() as stack:
        origin, file = await Origin().start(), Path(directory) / "site.toml"
        no_oracle = (f"http://127.0.0.1:{free_port()}", file, SITE, "--policy", "lru")
        rig = await start_from_file(stack, origin, Clock(), *no_oracle)
        await rig.proxy.oracle.close()
        await serve(rig, PLACES[0], "warm")
        instructions.begin()
        for length in (SHORT, GROWTH * SHORT):
            re.search(" *,", " " * length)
            instructions.mark()
        for place, *parts in cases(seed):
            for length in (SHORT, GROWTH * SHORT):
                await serve(rig, place, value_of(*parts, length))
                instructions.mark()
        origin.stop()


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_longer_value_takes_no_more_than_its_share_of_work(seed, tmp_path):
    counts = instructions.count(__name__, tmp_path, seed)
    known_square, *growths = (b / a for a, b in zip(counts[::2], counts[1::2], strict=True))
    assert known_square > TOLERATED
    measured = dict(zip(cases(seed), growths, strict=True))
    assert {case: growth for case, growth in measured.items() if growth > TOLERATED} == {}


def test_every_field_that_the_proxy_reads_is_among_the_cases():
    read = re.compile(
        r'values(?:\.get\(|\[)b"([a-z-]+)"|b"([a-z-]+)" (?:not )?in [\w.]*values(?!\.)'
    )
    found = (read.findall(path.read_text()) for path in (ROOT / "proxy").rglob("*.py"))
    names = {"".join(groups) for each in found for groups in each}
    assert len(names) > 30
    assert names <= set(" ".join(REQUEST_FIELDS + RESPONSE_FIELDS).split())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        uvloop.run(serve_cases(int(sys.argv[1]), scratch))
