"""Bodies that are streamed into and out of each store."""

import asyncio
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from policies import kernels
from proxy.backlog import Backlog
from proxy.limits import MAX_SMALL_BODY, MOST_HELD, Limits
from proxy.stores.large import Cursor
from proxy.stores.memory import MemoryStore
from proxy.stores.redis.record import encode_record
from proxy.stores.registry import StoreConfig
from tests.support.files import MIB, File, content
from tests.support.http import read_body, reply, request, until
from tests.support.stored import stored_bytes

SIZE = 14 * MIB + 77


def entries(rig):
    return list(rig.proxy.catalog.table.entries.values())


@given(st.lists(st.integers(0, MIB + 9), max_size=5), st.integers(0, 3 * MIB), st.integers(1, MIB))
def test_any_range_of_any_pieces_reads_back(sizes, start, length):
    async def through():
        writer, at = MemoryStore(Backlog(0)).writer(SimpleNamespace(version=b"")), 0
        for size in sizes:
            await writer.write([body[at : (at := at + size)]], last=False)
        await writer.write([body[at:]], last=True)
        cursor, read = Cursor(writer.body, Backlog(0)), b""
        cursor.narrow(range(start, start + length))
        while piece := await cursor.read():
            read += piece
        return read

    body = content("any", 0, 6 * MIB)
    assert asyncio.run(through()) == body[start : start + length]


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("size", [MAX_SMALL_BODY, MAX_SMALL_BODY + 1, MIB, 3 * MIB, SIZE])
async def test_a_body_of_any_size_is_stored_and_read_back(each_store, origin, size, chunked):
    file = File(origin, size)
    file.chunked = chunked
    answers = [await each_store.get() for _ in range(3)]
    assert [answer.body == file.body for answer in answers] == [True] * 3
    assert [answer.cache for answer in answers[1:]] == ["hit"] * 2
    assert (await each_store.get("/", {"Range": "bytes=-9"})).body == file.body[-9:]
    await each_store.purge("all=true")
    await until(lambda: stored_bytes(each_store) == each_store.proxy.buffers.used == 0)


async def test_slow_clients_share_one_copy_hold_little_and_delay_nobody(each_store, origin):
    file = File(origin, SIZE)
    file.hold_after = 1000
    slow = [(await each_store.connect()).send(request()) for _ in range(4)]
    heads = [await client.head() for client in slow]
    file.go_on.set()
    assert (await each_store.get()).body == file.body
    assert each_store.proxy.buffers.used <= MOST_HELD + 4 * MIB
    await each_store.purge("all=true")  # Those that have begun get all of it even so.
    for client, head in zip(slow, heads, strict=True):
        assert (await read_body(client.reader, head, False)).body == file.body
    assert file.sent == SIZE
    await until(lambda: stored_bytes(each_store) == each_store.proxy.buffers.used == 0)


async def test_a_cut_fill_leaves_nothing(each_store, origin):
    origin.answer = lambda request: request.writer.write(reply(bytes(SIZE))[:-1])
    assert not (await each_store.get()).whole
    await until(lambda: stored_bytes(each_store) == each_store.proxy.buffers.used == 0)
    assert not entries(each_store)


async def test_a_304_keeps_the_body_where_it_is_through_a_restart(start, store_url, origin):
    rig, file = await start(store=store_url), File(origin, SIZE)
    await rig.get()
    (before,) = entries(rig)
    rig.clock.advance(61)
    answers = await asyncio.gather(rig.get(), rig.get("/", {"Range": "bytes=9000000-"}))
    assert [answer.body for answer in answers] == [file.body, file.body[9_000_000:]]
    assert [entry.body_id for entry in entries(rig)] == [before.body_id]
    if store_url != "memory":
        await rig.stop()
        rig = await start(store=store_url)
    answer = await rig.get()
    assert (answer.cache, answer.body, file.sent) == ("hit", file.body, SIZE)


async def test_pressure_on_the_buffers_deletes_nothing(start, store_url, origin):
    rig, file = await start(store=store_url), File(origin, 3 * MIB)
    await rig.get("/large")
    file.size = 1000
    await rig.get("/small")
    await rig.proxy.store.settle()
    rig.proxy.buffers.take(rig.proxy.buffers.limit)
    for _ in range(2):
        assert [len((await rig.get(t)).body) for t in ("/large", "/small")] == [3 * MIB, 1000]
        rig.clock.advance(61)
    assert (len(entries(rig)), file.sent) == (2, 3 * MIB + 1000)


async def test_clients_of_a_declined_body_share_it_and_each_goes_at_its_own_pace(
    start, origin, monkeypatch
):
    monkeypatch.setenv(kernels.SWITCH, "off")  # So that a method of the policy can be replaced.
    rig = await start(capacity="15MiB", policy="gdsf", limits=Limits(max_buffered=8 * MIB))
    rig.proxy.cache.policy.declines = lambda key, weight, *_: weight == SIZE
    file = File(origin, 200_000)
    for number in range(160):
        await rig.get(f"/{number % 80}")
    file.size, file.sent, release = SIZE, 0, asyncio.Event()

    async def held(request):
        await release.wait()
        return await file.answer(request)

    origin.answer = held
    slow, fast = (await rig.connect()).send(request()), asyncio.ensure_future(rig.get())
    await until(lambda: rig.waiting == 2)
    release.set()
    assert (await fast).body == file.body
    answer = await slow.response()
    assert (answer.cache, answer.body) == ("fwd=uri-miss; detail=declined", file.body)
    assert origin.seen[-1]["Range"].endswith(f"-{SIZE - 1}")  # It was outrun, and got the rest.


@pytest.mark.parametrize("validator", ['"{}"', None])
async def test_a_chunk_lost_from_redis_after_the_head_is_made_up_for_or_cuts_the_response(
    start, redis_server, origin, validator
):
    rig, file = await start(store=redis_server.url), File(origin, 3 * SIZE, validator)
    await rig.get()
    head = await (client := (await rig.connect()).send(request())).head()
    redis_server.client.delete(*redis_server.client.keys("*:chunk:*:41"))
    answer = await read_body(client.reader, head, False)
    assert answer.body == file.body if validator else not answer.whole
    assert not entries(rig)


async def test_redis_dying_during_a_fill_costs_no_client_its_body(start, redis_server, origin):
    rig, file = await start(store=redis_server.url), File(origin, SIZE)
    file.hold_after = 9 * MIB
    slow, fast = (await rig.connect()).send(request()), asyncio.ensure_future(rig.get())
    await until(lambda: len(redis_server.client.keys()) >= 8)
    redis_server.service.kill()
    file.go_on.set()
    assert (await fast).body == (await slow.response()).body == file.body


async def test_chunks_with_no_entry_are_swept_from_redis(start, redis_server, origin):
    rig, file = await start(store=redis_server.url), File(origin, 3 * MIB)
    await rig.get("/kept"), await rig.get("/orphaned")
    await rig.stop()
    orphan = next(entry for entry in entries(rig) if entry.url == b"/orphaned")
    redis_server.client.delete(rig.proxy.store._names.record(orphan))
    rig = await start(store=redis_server.url)
    assert redis_server.client.dbsize() == 4
    assert ((await rig.get("/kept")).body, len(origin.seen)) == (file.body, 2)


@pytest.mark.parametrize("damaged", [False, True])
async def test_a_large_version_1_record_is_read_in_ranges_and_moves_at_its_next_304(
    start, redis_server, origin, damaged
):
    rig, file = await start(store=redis_server.url), File(origin, SIZE)
    await rig.get()
    await rig.stop()
    (entry,) = entries(rig)
    entry.body_id, entry.version = 0, b""
    record = encode_record(entry, file.body)
    assert record.startswith(b"PC\x01")
    redis_server.client.flushall()
    redis_server.client.set(
        rig.proxy.store._names.record(entry), record[:-1] + b"?" if damaged else record
    )
    redis_server.client.config_resetstat()
    rig = await start(store=redis_server.url)
    answer = await rig.get("/", {"Range": "bytes=5000000-5000099"})
    assert (answer.cache == "hit", answer.body) == (not damaged, file.body[5_000_000:5_000_100])
    if not damaged:
        rig.clock.advance(61)
        assert [(await rig.get()).body == file.body for _ in range(2)] == [True] * 2
        assert (file.sent, entries(rig)[0].body_id > 0) == (SIZE, True)
        probes = 32  # The health check's.
        assert redis_server.client.info("commandstats")["cmdstat_get"]["calls"] == probes


@pytest.mark.parametrize("tier", [0, 40_000])
async def test_the_memory_tier_is_bounded_and_gives_fast_hits(start, store_url, origin, tier):
    rig = await start(store=StoreConfig(store_url, memory_tier=tier))
    file = File(origin, 1000)
    for target in [*range(60), *range(60), *[59] * 10]:
        assert (await rig.get(f"/{target}")).body == file.body
    assert rig.proxy.catalog.bodies.tier.used <= tier
    if store_url != "memory":
        assert rig.proxy.counters.fast_hits == (10 if tier else 0)
    await rig.purge("url=/59")
    assert (await rig.get("/59")).cache != "hit"
