"""The same bytes sent by the fast and the full path get the same bytes back."""

import asyncio
import random

import pytest

from oracle_service import feed
from tests.support.http import chunk, reply, request, until

ANSWERS = {
    "/plain": reply("0123456789", {"ETag": '"v1"', "Age": 3}),
    "/large": reply(b"x" * 100_000),
    "/empty": reply(b""),
    "/none": reply(status=204),
    "/gone": reply(status=410),
    "/vary": reply(headers={"Vary": "Accept-Encoding"}),
    "/guess": reply(headers={"Last-Modified": "Sat, 01 Jan 2000 00:00:00 GMT"}, cache=None),
    "/brief": reply(headers={"ETag": '"b"'}, cache="max-age=1"),
    "/private": reply(cache="private"),
}
FIELDS = [
    *[{}] * 6,
    {"Connection": "keep-alive"},
    {"Accept-Encoding": "gzip"},
    {"Connection": "Accept-Encoding", "Accept-Encoding": "gzip"},
    {"If-None-Match": '"v1"'},
    {"If-Match": '"v1"'},
    {"Range": "bytes=2-4"},
    {"Cache-Control": "no-cache"},
    {"Pragma": "no-cache"},
    {"Authorization": "secret"},
    {"Cookie": "a=1"},
    {"Host": "other.test"},
    {"Content-Length": 0},
    {"Connection": "upgrade", "Upgrade": "h2c"},
]
LAST = [
    request("/plain", {"Connection": "close"}),
    request("/plain", version="1.0"),
    request("/plain", {"Host": None}),
    request("/plain", {"Connection": "keep-alive"}, version="2.0"),
]


def conversation(rng, length):
    requests = []
    for _ in range(length):
        target, fields, draw = rng.choice(list(ANSWERS)), rng.choice(FIELDS), rng.random()
        if draw < 0.05:
            requests.append(
                request(target, {"Transfer-Encoding": "chunked"}) + chunk(b"a") + chunk(b"")
            )
        elif draw < 0.1:
            requests.append(request(target, {"Connection": "keep-alive"}, version="1.0"))
        else:
            requests.append(
                request(target, fields, rng.choices(["GET", "HEAD", "PUT"], [20, 2, 1])[0])
            )
    return [*requests, rng.choice(LAST)]


@pytest.fixture(params=[False, True], ids=["one host", "preserve host"])
async def both(start, origin, request):
    origin.answer = lambda request: ANSWERS[request.target]
    rigs = [await start(name=name, preserve_host=request.param) for name in ("fast", "full")]
    rigs[1].proxy.server.answer_at_once = lambda *_: None
    for rig in rigs:
        for target in ANSWERS:
            await rig.get(target)
    rigs[0].clock.advance(5)
    yield rigs
    fast, full = (rig.proxy for rig in rigs)
    assert fast.counters.fast_hits > full.counters.fast_hits == 0
    assert fast.counters.requests == full.counters.requests
    assert fast.oracle.feed.accesses == full.oracle.feed.accesses


async def exchange(rig, pieces):
    """Each piece reaches the proxy by itself."""
    client = await rig.connect()
    everything = asyncio.ensure_future(client.reader.read())
    for piece in pieces:
        client.send(piece)
        await asyncio.sleep(0.001)
    received = await everything
    client.leave()
    return received


@pytest.mark.parametrize("pipelined", [False, True])
async def test_random_conversations(both, pipelined):
    rng = random.Random(1)
    for _ in range(40 if pipelined else 8):
        requests = conversation(rng, 30)
        pieces = [b"".join(requests)] if pipelined else requests
        # A large body may come from the origin whole or in pieces, so only hits have it here.
        pieces = [piece.replace(b"/large", b"/plain") for piece in pieces]
        assert await exchange(both[0], pieces) == await exchange(both[1], pieces)


async def test_a_conversation_split_at_every_byte(both):
    sent = (
        request("/plain")
        + request("/large")
        + request("/plain", {"Range": "bytes=1-"})
        + request("/vary")
        + LAST[0]
    )
    for pieces in [
        *([sent[:at], sent[at:]] for at in range(1, len(sent))),
        [bytes([b]) for b in sent],
    ]:
        received = await exchange(both[0], pieces)
        assert received == await exchange(both[1], pieces)
        assert received.count(b"parsicache; hit") == 5


async def test_a_client_that_pipelines_and_never_reads_is_held_back(rig):
    rig.origin.answer = lambda request: reply(b"x" * 10_000)
    await rig.get()
    client = (await rig.connect()).send(request() * 20_000)
    await until(
        lambda: any(
            c.blocked and not c.transport.is_reading() for c in rig.proxy.server.connections
        )
    )
    assert max(c.transport.get_write_buffer_size() for c in rig.proxy.server.connections) < 200_000
    client.leave()


async def test_at_saturation_accesses_are_shed_counted_and_the_optimum_is_an_estimate(
    rig, monkeypatch
):
    monkeypatch.setattr(feed, "SATURATED_RATE", 0)
    monkeypatch.setattr(feed, "SHED_FROM", 50)
    await rig.get()
    burst = [request() * 300 + request("/", {"Connection": "close"})]
    await exchange(rig, burst)
    await rig.proxy.oracle.flush()
    assert rig.proxy.oracle.feed.dropped == 0
    crowd = [await rig.connect() for _ in range(2)]
    await exchange(rig, burst)
    await rig.proxy.oracle.flush()
    for client in crowd:
        client.leave()
    stats = await rig.proxy.oracle.stats()
    assert (
        stats["observed_accesses"] + rig.proxy.oracle.feed.dropped
        == 603
        > stats["observed_accesses"]
    )
    assert (stats["optimal_misses"], stats["optimal_exact"]) == (1, 0)


async def test_reused_bytes_follow_the_age_and_leave_with_their_entry(rig):
    rig.origin.answer = lambda request: reply(str(len(rig.origin.seen)))
    await rig.get()
    ages = []
    for _ in range(4):
        ages.append((await rig.get())["Age"])
        rig.clock.advance(0.5)
    assert ages == ["0", "0", "1", "1"]
    await rig.get()
    assert (await rig.get("/", {"Authorization": "secret"})).text == "2"
    await rig.purge("url=/")
    assert [(await rig.get()).text for _ in range(2)] == ["3", "3"]
    await rig.get("/", {"Cache-Control": "no-cache"})
    assert (await rig.get()).text == "4"


@pytest.mark.parametrize("flags", [(), ("--trusted-proxies", "127.0.0.1")])
async def test_a_hit_is_logged_as_the_miss_before_it_was(configured, tmp_path, flags):
    rig = await configured("", "--access-log", log := tmp_path / "access.log", *flags)
    fields = {"user-AGENT": 'a "b" \xe9', "Referer": "", "referer": "/x", "X-Real-IP": "192.0.2.1"}
    for _ in range(2):
        await rig.get('/caf\xe9?q="', fields)
    await rig.stop()
    miss, hit = (line.split("[")[0] + line.split("]")[1] for line in log.read_text().splitlines())
    assert rig.proxy.counters.fast_hits == 1
    assert hit == miss and "a \\x22b\\x22 \\xE9" in hit
