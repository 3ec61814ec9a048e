"""A capacity in bytes: newcomers that are declined, and room claimed before a body comes."""

import asyncio

import pytest

from policies import kernels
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


async def test_a_body_that_is_cut_costs_the_cache_nothing(start):
    rig = await start(policy="lru", capacity="10kB")
    rig.origin.answer = lambda request: reply(b"x" * 1000)
    for number in range(9):
        await rig.get(f"/{number}")
    rig.origin.answer = in_two_parts(reply(LARGE), go_on := asyncio.Event(), lambda _: None)
    client = (await rig.connect()).send(request("/cut"))
    await client.head()
    assert (await rig.get("/0")).cache == "hit"
    go_on.set()
    await until(lambda: not rig.proxy.catalog.tickets.open)
    assert [(await rig.get(f"/{number}")).cache for number in range(9)] == ["hit"] * 9
    assert rig.proxy.cache.free == 1000


async def test_a_refresh_of_another_size_that_is_cut_leaves_the_stale_copy(rig):
    rig.origin.answer = lambda request: reply("old", cache="max-age=1, stale-if-error=99")
    await rig.get()
    rig.clock.advance(5)
    rig.origin.answer = in_two_parts(reply(LARGE), go_on := asyncio.Event(), lambda _: None)
    client = (await rig.connect()).send(request())
    await client.head()
    go_on.set()
    await until(lambda: not rig.proxy.catalog.tickets.open)
    rig.origin.answer = lambda request: reply(status=503, cache=None)
    assert (await rig.get()).text == "old"


async def test_those_who_share_a_chunked_body_are_hits_of_its_true_size(rig):
    rig.origin.answer = in_two_parts(
        chunked_head() + chunk(LARGE) + chunk(b""), go_on := asyncio.Event()
    )
    answers = asyncio.gather(*(rig.get() for _ in range(10)))
    await until(lambda: rig.proxy.counters.collapsed == 9)
    go_on.set()
    await answers
    stats = await rig.stats()
    assert (stats["accesses"], stats["policy_misses"]) == (10, 1)
    assert (stats["oracle"]["shadow_misses"]["lru"], stats["oracle"]["sizes_differ"]) == (1, 0)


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


async def test_the_answer_for_an_uncacheable_miss_is_not_wasted(start, monkeypatch):
    monkeypatch.setenv(kernels.SWITCH, "off")  # So that the policy's ranks can be seen.
    rig = await start(policy="pooled-query", capacity=4, budget=4)
    for number in range(4):
        await rig.get(f"/{number}")
    rig.origin.answer = lambda request: reply(cache="no-store")
    await rig.get("/private")
    await until(lambda: len(list(rig.proxy.cache.policy._ranked.in_order())) == 4)
