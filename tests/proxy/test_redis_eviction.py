"""A large body of which Redis has lost a part."""

import asyncio

import pytest

from proxy.stores.redis import bodies
from proxy.stores.redis.record import encode_record
from proxy.stores.registry import StoreConfig
from tests.support.files import MIB, File
from tests.support.http import reply, request, until

SIZE = 5 * MIB + 77


@pytest.fixture
def store(redis_server):
    return StoreConfig(redis_server.url, timeout=5, memory_tier=0)


@pytest.fixture
async def rig(start, store):
    return await start(store=store)


@pytest.fixture
def lose(redis_server):
    def lose(number, how="evicted"):
        redis = redis_server.client
        name = min(redis.keys(f"*:chunk:*:{number}"))
        value = redis.getdel(name)
        if how == "truncated":
            redis.set(name, value[:-1])
        elif how == "other type":
            redis.lpush(name, value)

    return lose


def asking_for(span):
    return {"Range": f"bytes={span.start}-{span.stop - 1}"} if len(span) < SIZE else {}


@pytest.mark.parametrize("validator", ['"{}"', None])
@pytest.mark.parametrize("how", ["evicted", "truncated", "other type"])
@pytest.mark.parametrize(
    ("span", "number"), [(range(SIZE), 3), (range(SIZE), 5), (range(MIB + 5, 3 * MIB), 2)]
)
async def test_it_is_a_miss(rig, origin, lose, validator, how, span, number):
    file = File(origin, SIZE, validator)
    await rig.get()
    lose(number, how)
    answer = await rig.get("/", asking_for(span))
    assert answer.cache.startswith("fwd=")
    assert answer.body == file.body[span.start : span.stop]


async def test_a_truncated_chunk_is_a_miss_even_if_it_is_read_in_pieces(rig, origin, lose):
    file = File(origin, MIB, None)
    await rig.get()
    lose(0, "truncated")
    rig.proxy.buffers.take(rig.proxy.buffers.limit)
    assert (await rig.get()).body == file.body


async def test_a_range_that_needs_no_lost_chunk_is_a_hit(rig, origin, lose):
    file = File(origin, SIZE)
    await rig.get()
    lose(0), lose(3)
    answer = await rig.get("/", asking_for(range(MIB, 3 * MIB)))
    assert (answer.cache, answer.body) == ("hit", file.body[MIB : 3 * MIB])


@pytest.mark.parametrize(
    ("span", "checks"), [(range(MIB, 2 * MIB), []), (range(9, 99), []), (range(SIZE), [4, 2])]
)
async def test_checks_are_batched_and_one_chunk_needs_none(rig, origin, monkeypatch, span, checks):
    File(origin, SIZE)
    await rig.get()
    trips, run = [], rig.proxy.store.run
    monkeypatch.setattr(bodies, "BATCH", 4)
    rig.proxy.store.run = lambda commands, size: trips.append(len(commands)) or run(commands, size)
    assert (await rig.get("/", asking_for(span))).cache == "hit"
    assert trips == checks + [2] * -(-len(span) // MIB)


async def test_it_is_not_validated(rig, origin, lose):
    file = File(origin, SIZE, 'W/"{}"')
    await rig.get()
    lose(3)
    rig.clock.advance(61)
    assert (await rig.get()).body == file.body
    assert not origin.seen[-1]["If-None-Match"]


async def test_it_is_still_a_miss_after_a_304_for_another_part(rig, origin, lose):
    file = File(origin, SIZE, 'W/"{}"')
    await rig.get()
    lose(3)
    rig.clock.advance(61)
    assert "fwd-status=304" in (await rig.get("/", asking_for(range(9)))).cache
    assert (await rig.get()).body == file.body


async def test_it_is_not_served_in_place_of_an_error(rig, origin, lose):
    File(origin, SIZE, None, cache="max-age=60, stale-if-error=600")
    await rig.get()
    rig.clock.advance(61)
    origin.answer = lambda request: reply(b"down", status=503, cache=None)
    assert (await rig.get()).status == 200
    lose(3)
    assert (await rig.get()).status == 503


@pytest.mark.parametrize("how", ["evicted", "truncated"])
async def test_a_lost_slice_is_fetched_again_alone(rig, origin, lose, how):
    file, span = File(origin, SIZE), range(3 * MIB)
    await rig.get("/", asking_for(span))
    lose(0, how)
    assert (await rig.get("/", asking_for(span))).body == file.body[: 3 * MIB]
    assert file.sent == 4 * MIB


async def test_a_chunk_lost_during_the_fill_makes_the_next_request_a_miss(
    rig, origin, redis_server, lose
):
    file = File(origin, SIZE, None)
    file.hold_after = 4 * MIB
    client = (await rig.connect()).send(request())
    head = await client.head()
    await client.reader.readexactly(3 * MIB)
    await until(lambda: redis_server.client.keys("*:chunk:*:1"))
    lose(1)
    file.go_on.set()
    await client.reader.readexactly(int(head["Content-Length"]) - 3 * MIB)
    answer = await rig.get()
    assert (answer.cache, answer.body) == ("fwd=miss; stored", file.body)


async def test_a_fill_that_is_found_to_have_lost_a_chunk_is_not_stored(
    rig, origin, redis_server, lose
):
    file = File(origin, SIZE)
    file.hold_after = 4 * MIB + 1000
    first = asyncio.ensure_future(rig.get())
    await until(lambda: redis_server.client.keys("*:chunk:*:3"))
    chunks = redis_server.client.keys()
    lose(0)
    second = asyncio.ensure_future(rig.get())
    await until(lambda: rig.proxy.store.errors)
    file.go_on.set()
    assert (await first).body == (await second).body == file.body
    await until(lambda: not redis_server.client.exists(*chunks))


async def test_a_version_1_record_that_is_cut_after_it_was_verified_is_a_miss(
    rig, start, store, origin, redis_server
):
    file, redis = File(origin, SIZE, None), redis_server.client
    await rig.get()
    await rig.stop()
    (entry,) = rig.proxy.catalog.table.entries.values()
    entry.body_id, name = 0, rig.proxy.store._names.record(entry)
    redis.set(name, record := encode_record(entry, file.body))
    rig = await start(store=store)
    assert (await rig.get()).cache == "hit"
    redis.set(name, record[:-1])
    assert (await rig.get()).body == file.body


async def test_a_request_that_shares_a_304_for_another_range_gets_the_whole_body(rig, origin, lose):
    file, release = File(origin, SIZE, 'W/"{}"'), asyncio.Event()
    await rig.get()
    lose(3)
    rig.clock.advance(61)

    async def held(request):
        await release.wait()
        return await file.answer(request)

    origin.answer = held
    leader = asyncio.ensure_future(rig.get("/", asking_for(range(9))))
    await until(lambda: rig.waiting == 1)
    sharer = asyncio.ensure_future(rig.get())
    await until(lambda: rig.waiting == 2)
    release.set()
    assert ((await leader).body, (await sharer).body) == (file.body[:9], file.body)


async def test_a_request_that_joins_a_fill_whose_start_is_evicted_gets_the_whole_body(
    rig, origin, lose, redis_server
):
    file = File(origin, SIZE, None)
    file.hold_after = 4 * MIB + 1000
    first = asyncio.ensure_future(rig.get())
    await until(lambda: redis_server.client.keys("*:chunk:*:3"))
    lose(0)
    second = asyncio.ensure_future(rig.get())
    await until(lambda: len(origin.seen) == 2)
    file.go_on.set()
    await first
    assert (await second).body == file.body
