"""A capacity in bytes: newcomers that are declined, and room claimed before a body comes."""

import asyncio

import pytest

from tests.support.http import chunk, chunked_head, reply, request, until
from tests.support.processes import free_port

LARGE = b"x" * 9500


@pytest.fixture(params=["gdsf", "pooled-query"])
async def full(start, request):
    """Ten small, popular entries. The oracle is absent."""
    absent = f"http://127.0.0.1:{free_port()}"
    rig = await start(policy=request.param, capacity="10kB", oracle=absent)
    rig.origin.answer = lambda request: reply(b"x" * 100)
    for number in range(30):
        await rig.get(f"/{number % 10}")
    return rig


def in_two_parts(whole, go_on, ending=None):
    async def answer(request):
        request.writer.write(whole[:-20])
        await go_on.wait()
        return whole[-20:] if ending is None else ending(request)

    return answer


async def test_a_declined_object_is_served_counted_and_not_stored(full):
    full.origin.answer = lambda request: reply(LARGE)
    for _ in range(2):
        response = await full.get("/large")
        assert (response.body, response.cache) == (LARGE, "fwd=uri-miss; detail=declined")
    stats = await full.stats()
    assert (stats["declined"], stats["requests"]["miss"], stats["entries"]) == (2, 12, 10)


async def test_a_declined_stream_says_so_and_is_still_shared(full):
    full.origin.answer = in_two_parts(reply(LARGE), go_on := asyncio.Event())
    clients = [(await full.connect()).send(request("/large")) for _ in range(5)]
    heads = [await client.head() for client in clients]
    go_on.set()
    assert [await client.reader.readexactly(len(LARGE)) for client in clients] == [LARGE] * 5
    assert [head.cache.partition("; ")[2] for head in heads] == ["detail=declined"] + [
        "collapsed"
    ] * 4
    assert (len(full.origin.seen), (await full.stats())["entries"]) == (11, 10)


async def test_room_claimed_for_a_body_that_is_cut_is_given_back(full):
    full.origin.answer = in_two_parts(reply(b"x" * 5000), go_on := asyncio.Event(), lambda _: None)
    client = (await full.connect()).send(request("/cut"))
    await client.head()
    assert full.proxy.cache.free == 4000
    go_on.set()
    await until(lambda: full.proxy.cache.free == 9000)


async def test_a_resident_that_outgrows_the_cache_leaves_it(full):
    grown = chunked_head() + chunk(LARGE) + chunk(LARGE) + chunk(b"")
    full.origin.answer = in_two_parts(grown, go_on := asyncio.Event())
    client = (await full.connect()).send(request("/0", {"Cache-Control": "no-cache"}))
    await client.head()
    go_on.set()
    await client.reader.readuntil(b"0\r\n\r\n")
    assert (await full.stats())["entries"] == 9
    full.origin.answer = lambda request: reply(b"x" * (20 + 7 * int(request.target[1:]) % 90))
    assert {(await full.get(f"/{number}")).status for number in range(10, 300)} == {200}


async def test_the_answer_for_an_uncacheable_miss_is_not_wasted(start):
    rig = await start(policy="pooled-query", capacity=4, budget=4)
    for number in range(4):
        await rig.get(f"/{number}")
    rig.origin.answer = lambda request: reply(cache="no-store")
    await rig.get("/private")
    await until(lambda: len(rig.proxy.cache.policy._ranked.items) == 4)
