"""Over random heads, routes and `Vary`, a proxy is the same with its short ways as without."""

import asyncio
import contextlib
import random
import re
import zlib

import pytest
from msgspec.structs import astuple, replace

from tests.support.http import Client, reply, request, until
from tests.support.rig import Clock, running_oracle, start_from_file

ROUTE_KEYS = [
    "preserve_host = true",
    'ignore_query = ["utm_*"]',
    "sort_query = true",
    'ignore_cookies = ["_ga*"]',
    'bypass_cookies = ["sess*"]',
    'encodings = ["br", "gzip"]',
    "ignore_reload = true",
    'ttl = "1m"',
    "drop_set_cookie = true",
    'request_headers = { Accept-Language = "fr", If-None-Match = "" }',
    'response_headers = { X-Frame-Options = "DENY", ETag = "" }',
    'key_headers = ["X-A", "Accept-Language"]',
    'key_cookies = ["a"]',
    "compress = true",
]
TARGETS = ["/", "/a/1", "/a/1?utm_x=1", "/a/2?b=1&a=2", "/a/%32", "/a/../no/1", "/no/1", "/b;c"]
VARIES = [
    *[None, "Accept-Encoding"] * 3,
    *("Cookie, Accept-Encoding", "Accept-Language", "Origin", "X-A", "X_A", "Authorization", "*"),
]
FIELDS = [
    ("Accept-Encoding", ["gzip, deflate, br", "identity", "GZIP"]),
    ("Accept-Language", ["de", "DE, en"]),
    ("Cookie", ["_ga=1", "_ga=2; _gat=3", "_ga=1, session=1", "a=1", "a=2", "session=1"]),
    ("Connection", ["keep-alive", "close", "cookie", "accept-encoding, x-a, if-none-match"]),
    ("If-None-Match", ['"0"', 'W/"1", "0"', "*"]),
    ("If-Modified-Since", ["Sat, 01 Jan 2000 00:00:00 GMT", "Sat, 01 Jan 1994 00:00:00 GMT"]),
    ("Cache-Control", ["no-cache", "max-age=2", "min-fresh=58", "no-store", "only-if-cached"]),
    ("X-Forwarded-For", ["203.0.113.1", "203.0.113.2, 127.0.0.1"]),
    ("X-Forwarded-Proto", ["https", "https, http"]),
    ("X-Forwarded-Host", ["b.test", "b.test, a.test"]),
    ("Forwarded", ["for=203.0.113.1;proto=https", "for=203.0.113.1;host=b.test"]),
    *((name, ["1", "2"]) for name in ("X-A", "x_a", "Origin", "Authorization", "X-Forwarded-Port")),
    ("Range", ["bytes=1-2"]),
    ("If-Match", ['"0"']),
    ("Content-Length", ["0"]),
    ("Pragma", ["no-cache"]),
    ("Via", ["1.1 edge"]),
    ("X-Real-IP", ["203.0.113.3"]),
    ("Accept-Charset", ["UTF-8 , latin1"]),
    ("TE", ["trailers"]),
]
RESPONSE_FIELDS = [
    {"Age": "2"},
    {"Surrogate-Key": "a b"},
    {"Location": "/elsewhere"},
    {"Date": "Wed, 18 May 2033 03:33:19 GMT", "Expires": "Wed, 18 May 2033 03:33:59 GMT"},
    {"Date": "yesterday"},
    {"Connection": "x-b", "X-B": "1"},
    {"Connection": "Keep-Alive", "Keep-Alive": "timeout=5"},
    {"CDN-Cache-Control": "max-age=5"},
    {"Content-Encoding": "gzip"},
    {"Content-Type": "text/event-stream"},
    {"Pragma": "no-cache"},
]


def settings(rng):
    def keys():
        return "\n".join(rng.sample(ROUTE_KEYS, rng.randrange(6)))

    return f"""
        origin = "{{origin}}"
        capacity = 12
        policy = "lru"
        trusted_proxies = [{rng.choice(["", '"127.0.0.1"'])}]
        [defaults]
        {keys()}
        [[routes]]
        path = "/no/*"
        cache = false
        [[routes]]
        path = "/a/2"
        host = "b.test"
        check_access = true
        [[routes]]
        host = "a.test"
        path = "/a/*"
        {keys()}
    """


def answer(seed, request):
    """The body shows all that the origin was sent."""
    rng = random.Random(f"{seed} {request.target}")
    fields = {
        "Vary": rng.choice(VARIES),
        "ETag": rng.choice(['"0"', None]),
        "Last-Modified": rng.choice(["Fri, 01 Jan 1999 00:00:00 GMT", None]),
        "Set-Cookie": rng.choice([None] * 9 + ["a=1"]),
        "Content-Type": rng.choice([None, "text/html"]),
        "Access-Control-Allow-Origin": rng.choice([None, None, "*"]),
    }
    fields["Date"] = rng.choice([None] + ["Wed, 18 May 2033 03:33:20 GMT"] * 3)
    fields |= rng.choice([{}] * 11 + RESPONSE_FIELDS)
    control = rng.choice(["max-age=60", "public, max-age=60", "max-age=3", None, "private"])
    body = b"" if request.method == "HEAD" else b"%x" % zlib.crc32(repr(request.lines).encode())
    status = rng.choice([200, 200, 200, 200, 404, 301, 204])
    return reply(
        body * 9, fields | {"Location": "/moved"} if status == 301 else fields, status, control
    )


def random_head(rng, usual):
    chosen = [each for each in usual if rng.random() < 0.8] + rng.sample(FIELDS, rng.random() < 0.3)
    lines = [f"{name}: {rng.choice(values)}" for name, values in chosen]
    lines += [f"Host: {rng.choice(['a.test'] * 5 + ['A.test:80', 'b.test'])}"]
    lines += [f"Referer: /{rng.random()}"] * (rng.random() < 0.1)
    method, version = rng.choice(["GET"] * 9 + ["HEAD"]), rng.choice(["1.1"] * 9 + ["1.0"])
    return "\r\n".join([f"{method} {rng.choice(TARGETS)} HTTP/{version}", *lines, "", ""]).encode()


async def exchange(rig, head):
    client = await Client.connect(rig.port)
    client.send(head + b"GET /no/end HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n")
    received = await client.reader.read()
    client.leave()
    return received


def state(proxy):
    counters, entries = proxy.counters, proxy.catalog.table.entries.values()
    return (
        (counters.requests, counters.miss_causes, counters.bypasses, proxy.origins.requests),
        (proxy.catalog.removals, proxy.catalog.misses, proxy.oracle.feed.accesses),
        sorted(astuple(replace(e.as_stored(), stamp=0)) for e in entries),
        proxy.cache.policy.oldest_first(),
    )


@pytest.mark.parametrize("seed", range(24))
async def test_responses_counters_and_cache_state_are_the_same(origin, tmp_path, seed):
    rng, clock = random.Random(seed), Clock()
    origin.answer = lambda request: answer(seed, request)
    async with contextlib.AsyncExitStack() as stack:
        oracle, text = await stack.enter_async_context(running_oracle()), settings(rng)
        short, long = [
            await start_from_file(
                stack, origin, clock, oracle.url, tmp_path / name, text, "--name", name
            )
            for name in ("short", "long")
        ]
        long.proxy.server.answer_at_once = lambda *_: None
        usual = [FIELDS[0], *rng.sample(FIELDS[1:], 2)]
        for _ in range(150):
            head = random_head(rng, usual if rng.random() < 0.7 else [])
            assert await exchange(short, head) == await exchange(long, head), head
            clock.advance(rng.choice([0, 0, 0.4]))
        for target in (f"/plain/{number // 2}" for number in range(24)):  # Some are hits.
            assert await exchange(short, request(target)) == await exchange(long, request(target))
        assert state(short.proxy) == state(long.proxy)
        assert short.proxy.counters.fast_hits > long.proxy.counters.fast_hits == 0


@pytest.fixture
async def held(start):
    """The origin has an idle connection. It answers /held with `answer` once `go` is set."""
    rig = await start(capacity=2, policy="pooled-query", budget=2)
    for target in ("/a", "/b"):
        await rig.get(target)
    rig.go, rig.answer = asyncio.Event(), reply("held")

    async def answer(request):
        if request.target == "/held":
            await rig.go.wait()
            return rig.answer
        return reply()

    rig.origin.answer = answer
    yield rig
    await until(lambda: not rig.proxy.catalog.tickets.open)
    assert rig.proxy.origins.current[0].gate.inside == 0
    assert not rig.proxy.pipeline.coalescer.short_fetches


async def begin_short_fetch(rig):
    client = (await rig.connect()).send(request("/held"))
    await until(lambda: rig.origin.seen[-1].target == "/held")
    assert not rig.proxy.pipeline.coalescer.fetches
    return client


async def test_a_second_request_shares_a_short_fetch_even_if_the_first_client_leaves(held):
    first = await begin_short_fetch(held)
    second = asyncio.ensure_future(held.get("/held"))
    await until(lambda: held.waiting == 2)
    first.leave()
    await until(lambda: held.waiting == 1)
    held.go.set()
    assert ((await second).text, (await second).cache) == ("held", "fwd=uri-miss; collapsed")
    assert len(held.origin.seen) == 3


async def test_a_short_fetch_is_stored_though_its_only_client_leaves(held):
    (await begin_short_fetch(held)).writer.transport.abort()
    await until(lambda: not held.waiting)
    held.go.set()
    await until(lambda: not held.proxy.catalog.tickets.open)
    assert (await held.get("/held")).cache == "hit"


async def test_a_purge_overtakes_a_short_fetch(held):
    client = await begin_short_fetch(held)
    await held.purge("url=/held")
    held.go.set()
    assert (await client.head()).cache == "fwd=uri-miss; detail=purged"


@pytest.mark.parametrize(("purge", "detail"), [(False, "stored"), (True, "detail=overtaken")])
async def test_a_url_that_was_uncacheable_is_stored_once_it_may_be_unless_purged(
    held, purge, detail
):
    held.answer = reply(cache="private")
    held.go.set()
    for _ in range(3):
        await held.get("/held")
    await held.get("/c")
    held.answer = reply("public")
    held.go.clear()
    client = await begin_short_fetch(held)
    assert not held.proxy.catalog.tickets.open
    if purge:
        await held.purge("url=/held")
    held.go.set()
    assert (await client.head()).cache == f"fwd=uri-miss; {detail}"


@pytest.mark.parametrize(
    ("answer", "status"),
    [(reply(b"x" * 900_000), 200), (reply(status=503), 503), (b"nonsense\r\n\r\n", 502)],
    ids=["large", "error", "malformed"],
)
async def test_an_unexpected_response_is_handed_over_and_later_requests_keep_their_order(
    held, answer, status
):
    held.answer, client = answer, await begin_short_fetch(held)
    client.send(request("/c", {"Connection": "close"}))
    held.go.set()
    received = await client.reader.read()
    assert re.findall(rb"HTTP/1.1 (\d+)", received) == [b"%d" % status, b"200"]
