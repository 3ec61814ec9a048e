"""What is refused, and what a bad origin gets its clients."""

import asyncio

import pytest

from proxy.limits import MAX_FIELD, MAX_HEAD, MAX_LIST_FIELD, MAX_REQUEST_FIELDS, MAX_TARGET, Limits
from tests.support.http import chunk, reply, request, until

BOTH = {"Content-Length": 4, "Transfer-Encoding": "chunked"}
REFUSED = {
    "both framings": (request("/", BOTH, "POST") + chunk(b""), 400),
    "two lengths": (
        b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        400,
    ),
    "other coding": (request("/", {"Transfer-Encoding": "gzip, chunked"}, "POST"), 400),
    "chunked in 1.0": (request("/", {"Transfer-Encoding": "chunked"}, "POST", version="1.0"), 400),
    "space before colon": (request("/", {"Transfer-Encoding ": "chunked"}), 400),
    "folded line": (request("/", {"X": "a\r\n b"}), 400),
    "bare line feed": (request("/", {"X": "a\nContent-Length: 1"}), 400),
    "no host": (request("/", {"Host": None}), 400),
    "two hosts": (request("/", {"host": "b"}), 400),
    "not http": (b"\x16\x03\x01\x02\x00", 400),
    "lower-case method": (request(method="get"), 400),
    "space in target": (request("/a b"), 400),
    "control character": (request("/", {"X": "a\x00b"}), 400),
    "signed length": (request("/", {"Content-Length": "+1"}, "POST"), 400),
    "userinfo": (request("http://user@site.test/"), 400),
    "no version": (b"GET /\r\n\r\n", 400),
    "connect": (request("site.test:443", method="CONNECT"), 405),
    "long target": (request("/" + "a" * MAX_TARGET), 414),
    "endless target": (b"GET /" + b"a" * 10**6, 414),
    "large header": (request("/", {"X": "a" * MAX_HEAD}), 431),
    "endless header": (b"GET / HTTP/1.1\r\nX: " + b"a" * (MAX_HEAD + 9000), 431),
    "many fields": (request("/", {f"X-{n}": "" for n in range(10_000)}), 431),
    "one field too many": (request("/", {f"X-{n}": "" for n in range(MAX_REQUEST_FIELDS)}), 431),
    "long field": (request("/", {"Cookie": "a" * (MAX_FIELD + 1)}), 431),
    "long list": (request("/", {"Accept-Language": "a" * (MAX_LIST_FIELD + 1)}), 431),
    "long list in two lines": (request("/", {"Pragma": "a" * 9000, "pragma": "a" * 9000}), 431),
}


@pytest.mark.parametrize("case", REFUSED)
@pytest.mark.parametrize("after_a_hit", [False, True])
async def test_a_bad_request_is_refused_and_never_reaches_the_origin(rig, case, after_a_hit):
    await rig.get()
    client = (await rig.connect()).send(request() * after_a_hit + REFUSED[case][0])
    if after_a_hit:
        assert (await client.response()).cache == "hit"
    answer = await client.response()
    assert (answer.status, answer["Connection"]) == (REFUSED[case][1], "close")
    assert await client.reader.read() == b""
    assert len(rig.origin.seen) == 1


async def test_large_but_real_messages_pass(rig):
    rig.origin.answer = lambda request: reply(headers={"Content-Security-Policy": "a" * 40_000})
    for _ in range(2):
        answer = await rig.get("/" + "a" * 15_000, {"X-Trace": "a" * 40_000})
    assert (answer.cache, len(answer["Content-Security-Policy"])) == ("hit", 40_000)
    assert rig.proxy.cache.capacity.amount - rig.proxy.cache.free > 50_000


async def test_a_malformed_chunk_fails_the_request_and_the_origin_sees_it_cut(rig):
    client = (await rig.connect()).send(
        request("/", {"Transfer-Encoding": "chunked"}, "POST") + chunk(b"a") + b"zz\r\n"
    )
    assert (await client.response()).status == 400
    assert await client.reader.read() == b""
    assert not any(request.whole for request in rig.origin.seen)


async def test_idle_slow_and_stuck_clients_are_dropped(start):
    rig = await start(limits=Limits(client_timeout=0.3))
    rig.origin.answer = lambda request: reply(b"x" * 15 * 2**20)
    idle, dribbling, uploading, deaf = [await rig.connect() for _ in range(4)]
    uploading.send(request("/", {"Content-Length": 9}, "PUT"))
    deaf.send(request())
    answer = asyncio.ensure_future(dribbling.send(b"GET / HTTP/1.1\r\nX: ").response())
    while not answer.done():
        dribbling.send(b"a")
        await asyncio.sleep(0.05)
    assert answer.result().status == 408
    assert await idle.reader.read() == b""
    await until(lambda: not rig.proxy.server.connections)


async def test_connections_are_bounded(start):
    rig = await start(limits=Limits(max_connections=2))
    clients = [await rig.connect() for _ in range(2)]
    assert (await rig.get()).status == 503
    assert (await clients[0].send(request()).response()).status == 200


async def test_buffers_are_bounded_in_all(start):
    rig = await start(limits=Limits(max_buffered=1500))
    rig.origin.answer = lambda request: reply(b"x" * 1000)[:-1]
    clients = [(await rig.connect()).send(request(f"/{n}")) for n in range(2)]
    statuses = sorted([(await client.head()).cache for client in clients])
    assert statuses == ["fwd=uri-miss; detail=buffers-full", "fwd=uri-miss; stored"]
    for seen in rig.origin.seen:
        seen.writer.write(b"x")
    assert [await client.reader.readexactly(1000) for client in clients] == [b"x" * 1000] * 2
    await until(lambda: rig.proxy.buffers.used == 0)


async def test_entries_are_bounded_whatever_their_size(start):
    rig = await start(limits=Limits(max_entries=3))
    for number in range(9):
        await rig.get(f"/{number}")
    assert len(rig.proxy.catalog.table.entries) == 3


@pytest.mark.parametrize(
    "answer",
    [
        None,
        b"nonsense\r\n\r\n",
        reply(headers=BOTH),
        reply(headers={"X": "a" * MAX_HEAD}),
        b"HTTP/1.1 200 OK\r\nX: " + b"a" * 10**6,
        reply(status=101),
        reply(headers={"content-length": 5}),
        reply(headers={f"X-{n}": "" for n in range(2000)}),
    ],
    ids=[
        "closed",
        "not http",
        "both framings",
        "large head",
        "endless head",
        "101",
        "two lengths",
        "many fields",
    ],
)
async def test_a_broken_origin_gives_502(rig, answer):
    rig.origin.answer = lambda request: answer
    assert (await rig.get()).status == 502
    assert sum(rig.proxy.origins.failures.counts.values()) == 1


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_dead_origin_gives_502_and_a_silent_one_504(start, method):
    rig = await start(limits=Limits(origin_timeout=0.2))
    rig.origin.answer = lambda request: b""
    assert (await rig.get(method=method)).status == 504
    rig.origin.stop()
    assert (await rig.get(method=method)).cache.endswith("detail=origin-unreachable")


@pytest.mark.parametrize("target", ["/../private", "/a/%2E%2e/..%2fprivate", "/..;/private"])
async def test_a_target_cannot_leave_the_origins_base_path(start, origin, target):
    rig = await start(origin_url=f"http://localhost:{origin.port}/public")
    assert ((await rig.get(target)).status, origin.seen) == (400, [])
    assert (await rig.get("/a..b?c=/../")).status == 200


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "closed the connection"),
        (b"junk\n\n", "not valid HTTP"),
        (reply(status=503, cache=None), "503"),
    ],
)
async def test_an_origins_failures_are_logged_at_a_limited_rate(
    rig, caplog, monkeypatch, answer, words
):
    rig.origin.answer = lambda request: answer
    for _ in range(5):
        await rig.get("/a\xe9?token=secret")
    (line,) = caplog.messages
    assert words in line
    assert "GET '/a\\xe9'" in line
    monkeypatch.setattr(rig.proxy.origins.failures, "_quiet_until", {})
    await rig.get()
    assert "4 more such failures" in caplog.messages[1]


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_cut_body_is_logged_and_counted(rig, caplog, method):
    rig.origin.answer = lambda request: request.writer.write(reply()[:-1])
    assert not (await rig.get(method=method)).whole
    assert "cut short" in caplog.text
    assert rig.proxy.origins.failures.counts["closed"] == 1
