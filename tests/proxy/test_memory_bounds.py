"""Whatever waits in memory is counted, bounded, shed in order, and released in the end."""

import asyncio
import contextlib
import gc
import socket
import tracemalloc

import pytest

from proxy.limits import MAX_REFUSED, MAX_UNATTENDED, Limits, metadata_limit
from tests.support.files import MIB, File, content
from tests.support.http import Client, chunk, chunked_head, read_body, reply, request, until

SMALL = Limits(max_buffered=16 * MIB)


async def stalled(rig, sent):
    """A client that has read the response's head, and then stops."""
    link = socket.socket()
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
    link.connect(("127.0.0.1", rig.port))
    client = Client(*await asyncio.open_connection(sock=link, limit=4096)).send(sent)
    client.first = await client.head()
    return client


async def rest_of(client):
    return await read_body(client.reader, client.first, to_close=True)


async def all_leave(rig, clients):
    for client in clients:
        client.leave()
    backlog = rig.proxy.backlog
    await until(lambda: backlog.used == rig.proxy.buffers.used == 0)
    assert not (backlog.stalled or backlog.spare_copies)


async def download_in_turn(rig, count):
    """Each download is stored, and evicts an earlier one that is still being read."""
    clients = []
    for number in range(count):
        clients.append(await stalled(rig, request(f"/{number}")))
        fetches = rig.proxy.pipeline.coalescer.fetches
        await until(lambda fetches=fetches: all(f.body.stored_at is None for f in fetches))
        await until(lambda: not rig.proxy.backlog.is_full)
    return clients


async def test_readers_of_evicted_bodies_get_the_rest_from_the_origin(start, origin):
    rig, file = await start(capacity="8MiB", policy="lru", limits=SMALL), File(origin, 7 * MIB)
    clients = await download_in_turn(rig, 7)
    assert rig.proxy.counters.shed == {"evicted-body": 5, "connection": 0}
    for client in clients:
        assert (await rest_of(client)).body == file.body
    await all_leave(rig, clients)


async def test_bodies_without_a_validator_stop_being_stored_before_any_download_is_cut(
    start, origin
):
    rig = await start(capacity="6MiB", policy="lru", limits=SMALL)
    file = File(origin, 5 * MIB, validator=None)
    clients = await download_in_turn(rig, 7)
    assert clients[-1].first.cache.endswith("buffers-full")
    for client in clients:
        assert (await rest_of(client)).body == file.body
    await all_leave(rig, clients)
    assert (await rig.get("/later")).cache.endswith("stored")


async def test_many_slow_readers_of_passed_bodies_are_all_served(start, origin):
    rig, body = await start(limits=SMALL), content("pass", 1, 5 * MIB)
    origin.answer = lambda request: reply(body, cache="no-store")
    clients = [await stalled(rig, request(f"/{number}")) for number in range(50)]
    await until(lambda: len(rig.proxy.backlog.stalled) == len(clients))
    assert 0 < rig.proxy.backlog.used < rig.proxy.backlog.limit
    for client in clients[::10]:
        assert (await rest_of(client)).body == body
    assert rig.proxy.counters.shed["connection"] == 0
    await all_leave(rig, clients)


async def test_a_body_that_many_slow_clients_share_counts_once(start, origin):
    rig = await start(limits=SMALL)
    File(origin, MIB)
    await rig.get()
    clients = [await stalled(rig, request() * 8) for _ in range(40)]
    await until(lambda: len(rig.proxy.backlog.stalled) == len(clients))
    assert MIB <= rig.proxy.backlog.used < 6 * MIB
    await all_leave(rig, clients)


@pytest.mark.parametrize(
    "sent",
    [
        request("/held", {"X": "a" * 40_000}) * 8,
        request("/held", {f"X-{n}": "" for n in range(250)}) * 32,
        request("/held", {"X": "a" * 45_000, "Cookie": "a" * 15_000}, "PUT", b"body"),
    ],
    ids=["long heads", "many fields", "uploads"],
)
async def test_clients_that_hold_too_much_are_closed_and_others_are_served(start, origin, sent):
    rig = await start(limits=SMALL)
    origin.answer = lambda request: b"" if request.target == "/held" else reply()
    waiting = (await rig.connect()).send(request("/held"))
    await until(lambda: origin.seen)
    clients = []
    while rig.proxy.counters.shed["connection"] < 5:
        clients.append((await rig.connect()).send(sent))
        assert (await rig.get(f"/{len(clients)}")).cache.endswith("stored")
        assert rig.proxy.backlog.used <= rig.proxy.backlog.limit
        assert len(clients) < 200
    await until(lambda: sum(client.writer.is_closing() for client in clients) >= 5)
    origin.seen[0].writer.write(reply())
    assert (await waiting.response()).status == 200
    await all_leave(rig, [waiting, *clients])


async def test_tags_count_against_the_capacity(start, origin):
    rig = await start(capacity="100kB")
    tags = " ".join(f"t{n}" for n in range(100))
    origin.answer = lambda request: reply(headers={"Surrogate-Key": tags})
    for number in range(30):
        await rig.get(f"/{number}")
    assert 5 < len(rig.proxy.catalog.table.entries) < 10


@pytest.mark.parametrize("policy", ["pooled-query", "adaptive-query", "s3fifo"])
@pytest.mark.parametrize("capacity", ["1GiB", "5000"])
async def test_large_metadata_evicts_whatever_the_capacity(start, origin, capacity, policy):
    rig = await start(capacity=capacity, policy=policy, limits=Limits(max_entries=5000))
    origin.answer = lambda request: reply(headers={"X": "a" * 60_000})
    for number in range(300):
        await rig.get(f"/{number}" + "\xe9" * 4000)
    table = rig.proxy.catalog.table
    assert 0.9 < table.metadata_bytes / metadata_limit(5000) <= 1
    assert len(table.entries) == len(rig.proxy.cache.weights) < 300
    await rig.purge("all=true")
    assert table.metadata_bytes == 0


async def test_no_long_value_is_remembered(configured, origin):
    """This counts the bytes that Python keeps, which no load on the machine changes."""
    routes = '[[routes]]\nhost = "*.test"\nignore_query = ["a*"]\nignore_cookies = ["a*"]'
    rig = await configured(f'trusted_proxies = ["127.0.0.1"]\n{routes}')
    names = ["Cache-Control", "Connection", "Accept-Language", "Accept-Encoding", "Cookie"]
    names += ["Accept-Charset", "X-Forwarded-For", "If-Modified-Since", "Host"]

    def answer(request):
        long = "b" * 5000 + request.target[1:4]
        fields = dict.fromkeys(["Vary", "Connection", "Date", "CDN-Cache-Control"], long)
        return reply(headers=fields, cache=f"no-store, {long}")

    async def send(numbers):
        for number in numbers:
            long = f"{number:03}" + "b" * 5000
            fields = dict.fromkeys(names, f"{long}.test") | {long: ""}
            assert (await rig.get(f"/{long}?{long}", fields)).status == 200
        origin.seen.clear()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    origin.answer = answer
    tracemalloc.start()
    try:
        before, after = await send(range(10)), await send(range(10, 110))
    finally:
        tracemalloc.stop()
    assert after - before < 100 * 5000 / 2


async def test_fetches_that_no_client_waits_for_are_bounded(rig, origin):
    origin.answer = lambda request: reply()[:-1]
    for number in range(MAX_UNATTENDED + 20):
        client = (await rig.connect()).send(request(f"/{number}"))
        await client.head()
        client.leave()
    await until(lambda: not rig.proxy.server.connections)
    await until(lambda: len(rig.proxy.pipeline.coalescer.fetches) == MAX_UNATTENDED)


async def test_connections_that_are_being_refused_are_bounded(start):
    rig, clients = await start(limits=Limits(max_connections=1)), []
    for _ in range(MAX_REFUSED + 20):
        with contextlib.suppress(ConnectionError):
            clients.append((await rig.connect()).send(b"GET"))
        assert len(rig.proxy.server.connections) <= MAX_REFUSED + 3
    await all_leave(rig, clients)


async def test_the_ceiling_follows_the_settings(configured, caplog):
    rig = await configured('capacity = "1GiB"')
    before = (await rig.stats())["memory_ceiling_bytes"]
    with caplog.at_level("INFO"):
        rig.reload('capacity = "1GiB"\nmax_buffered = "356MiB"')
    assert (await rig.stats())["memory_ceiling_bytes"] == before + 300 * MIB
    assert "memory ceiling" in caplog.text


async def test_a_connection_that_makes_progress_goes_behind_those_that_do_not(rig, origin):
    origin.answer = lambda request: chunked_head("no-store")
    large = {"Cookie": "a" * 12_000}
    clients = [await stalled(rig, request(f"/{number}", large)) for number in range(2)]
    moving, still = sorted(rig.proxy.backlog.stalled, key=lambda c: c.current.request.target)
    await until(lambda: not (moving.active or still.active))
    origin.seen[0].writer.write(chunk(b"event"))
    await until(lambda: list(rig.proxy.backlog.stalled) == [still, moving] and not moving.active)
    await all_leave(rig, clients)
