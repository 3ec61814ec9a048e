"""Concurrent requests for one URL."""

import asyncio

import pytest

from proxy.limits import Limits
from proxy.pipeline.fetching import coalescing
from tests.support.http import chunk, chunked_head, reply, request, until


def held(rig, answer):
    """The origin holds its answers until the event that this returns is set."""
    release = asyncio.Event()

    async def hold(request):
        await release.wait()
        return answer(request)

    rig.origin.answer = hold
    return release


async def crowd(rig, release, headers):
    requests = asyncio.gather(*(rig.get("/", each) for each in headers))
    await until(lambda: rig.waiting == len(headers))
    release.set()
    return await requests


async def test_a_stampede_costs_one_fetch_cold_and_again_after_expiry(each_store):
    rig = each_store
    for fetches in (1, 2):
        answers = await crowd(rig, held(rig, lambda request: reply()), [None] * 50)
        assert {answer.body for answer in answers} == {b"body"}
        assert len(rig.origin.seen) == fetches
        rig.clock.advance(61)
    assert rig.proxy.counters.collapsed == 98


@pytest.mark.parametrize(
    "headers",
    [
        {"Cache-Control": "private"},
        {"Vary": "X-User"},
        {"Set-Cookie": "a=1"},
        {"Cache-Control": "no-cache", "ETag": '"x"'},
    ],
    ids=str,
)
async def test_waiters_get_their_own_answer_when_it_may_not_be_shared(each_store, headers):
    release = held(each_store, lambda request: reply(request["X-User"], headers))
    answers = await crowd(each_store, release, [{"X-User": n} for n in range(10)])
    assert [answer.text for answer in answers] == list("0123456789")


async def test_waiters_for_another_variant_share_a_fetch_of_their_own(rig):
    release = held(rig, lambda request: reply(request["X-Kind"], {"Vary": "X-Kind"}))
    answers = await crowd(rig, release, [{"X-Kind": kind} for kind in "ab" * 10])
    assert ("".join(answer.text for answer in answers), len(rig.origin.seen)) == ("ab" * 10, 2)


async def test_waiters_for_an_unshared_url_run_side_by_side(each_store):
    rig, first = each_store, asyncio.Event()

    async def answer(request):
        # The leader goes alone. No other is answered until all of its wave have arrived.
        wave = 20 if len(rig.origin.seen) <= 20 else 40
        await (
            first.wait()
            if len(rig.origin.seen) == 1
            else until(lambda: len(rig.origin.seen) >= wave)
        )
        return reply(cache="no-store")

    rig.origin.answer = answer
    await crowd(rig, first, [None] * 20)
    await asyncio.gather(*(rig.get() for _ in range(20)))
    assert len(rig.origin.seen) == 40


async def test_waiters_finish_when_the_leader_leaves(each_store):
    rig = each_store
    release = held(rig, lambda request: reply())
    leader = (await rig.connect()).send(request())
    await until(lambda: rig.waiting == 1)
    waiters = asyncio.gather(*(rig.get() for _ in range(5)))
    await until(lambda: rig.waiting == 6)
    leader.leave()
    await until(lambda: rig.waiting == 5)
    release.set()
    assert [answer.body for answer in await waiters] == [b"body"] * 5
    assert (await rig.get()).cache == "hit"
    assert (len(rig.origin.seen), rig.proxy.catalog.tickets.open) == (1, 0)


async def test_everything_is_freed_when_all_leave_a_hanging_origin(configured):
    rig = await configured("", "--origin-timeout", "1s")

    async def hang(request):
        await request.reader.read()

    rig.origin.answer = hang
    clients = [(await rig.connect()).send(request()) for _ in range(20)]
    await until(lambda: rig.waiting == 20)
    for client in clients:
        client.leave()
    await until(lambda: not rig.proxy.server.connections and not rig.origin.connections)
    assert not rig.proxy.catalog.tickets.open


async def test_waiters_share_a_timeout(start):
    rig = await start(limits=Limits(origin_timeout=1))
    answers = await crowd(rig, held(rig, lambda request: b""), [None] * 5)
    assert ({answer.status for answer in answers}, len(rig.origin.seen)) == ({504}, 1)


async def test_waiters_do_not_share_a_failure_that_may_be_the_leaders_own(rig):
    release = held(rig, lambda request: None if request is rig.origin.seen[0] else reply())
    assert sorted(answer.status for answer in await crowd(rig, release, [None] * 3)) == [
        200,
        200,
        502,
    ]


async def test_a_waiter_does_not_validate_what_was_purged_meanwhile(rig):
    rig.origin.answer = lambda request: reply("old", {"ETag": '"same"'})
    await rig.get()
    rig.clock.advance(61)
    release = held(
        rig, lambda r: reply(status=503, cache=None) if r["If-None-Match"] else reply("new")
    )
    both = asyncio.gather(rig.get(), rig.get())
    await until(lambda: rig.waiting == 2)
    await rig.purge("url=/")
    release.set()
    assert sorted(answer.status for answer in await both) == [200, 503]
    assert (await rig.get()).text == "new"


async def test_a_late_waiter_gets_a_streaming_body_from_its_start(rig):
    rig.origin.answer = lambda request: chunked_head() + chunk(b"first ")
    early = (await rig.connect()).send(request())
    await early.reader.readuntil(b"first ")
    late = asyncio.ensure_future(rig.get())
    await until(lambda: rig.waiting == 2)
    rig.origin.seen[0].writer.write(chunk(b"second") + chunk(b""))
    assert (await late).body == (await rig.get()).body == b"first second"
    assert len(rig.origin.seen) == 1


@pytest.mark.parametrize("query", ["url=/", "prefix=/", "all=true"])
async def test_a_purge_stops_a_fetch_under_way_from_being_stored_or_joined(each_store, query):
    rig = each_store
    release = held(rig, lambda request: reply("old"))
    before = asyncio.ensure_future(rig.get())
    await until(lambda: rig.origin.seen)
    await rig.purge(query)
    rig.origin.answer = lambda request: reply("new")
    assert (await rig.get()).text == "new"
    release.set()
    assert (await before).cache == "fwd=uri-miss; detail=purged"
    assert (await rig.get()).text == "new"


async def test_waiters_are_bounded(rig, monkeypatch):
    monkeypatch.setattr(coalescing, "MAX_WAITERS", 4)
    await crowd(rig, held(rig, lambda request: reply()), [None] * 10)
    assert len(rig.origin.seen) == 3


def personal_or_public(vary):
    def answer(request):
        if "user" in (request["Cookie"] or "") or request["X-Key"]:
            return reply("yours", {"Vary": vary}, cache="private")
        return reply("all", {"Vary": vary})

    return answer


@pytest.mark.parametrize(
    ("personal", "vary"),
    [({"Cookie": "user=1"}, "Cookie"), ({"Cookie": "user=1"}, None), ({"X-Key": "1"}, "X-Key")],
    ids=str,
)
async def test_private_answers_to_some_do_not_stop_the_others_from_sharing(rig, personal, vary):
    rig.origin.answer = personal_or_public(vary)
    for _ in range(3):
        await rig.get("/", personal)
    await crowd(rig, held(rig, personal_or_public(vary)), [None] * 20)
    assert len(rig.origin.seen) == 4


@pytest.mark.parametrize("others", [None, {"Cookie": "analytics=1"}], ids=str)
async def test_those_who_waited_behind_a_logged_in_visitor_share_a_fetch(rig, others):
    release = held(rig, personal_or_public(None))
    leader = asyncio.ensure_future(rig.get("/", {"Cookie": "user=1"}))
    await until(lambda: rig.waiting == 1)
    waiters = asyncio.gather(*(rig.get("/", others) for _ in range(20)))
    await until(lambda: rig.waiting == 21)
    release.set()
    assert ((await leader).text, {answer.text for answer in await waiters}) == ("yours", {"all"})
    assert len(rig.origin.seen) == 2


async def test_one_unshared_answer_does_not_switch_coalescing_off(rig):
    rig.origin.answer = lambda request: reply(headers={"Set-Cookie": "once=1"})
    await rig.get()
    await crowd(rig, held(rig, lambda request: reply()), [None] * 20)
    assert len(rig.origin.seen) == 2


@pytest.mark.parametrize(("dribbles", "status"), [(1, 200), (99, 504)])
async def test_waiters_have_a_deadline(start, dribbles, status):
    async def answer(request):
        if len(rig.origin.seen) > dribbles:
            return reply()
        request.writer.write(b"HTTP/1.1 200 OK\r\nX: ")
        while not request.writer.is_closing():
            request.writer.write(b"a")
            await asyncio.sleep(0.02)
        return None

    rig = await start(limits=Limits(origin_timeout=0.3))
    rig.origin.answer = answer
    leader = (await rig.connect()).send(request())
    await until(lambda: rig.origin.seen)
    assert {each.status for each in await asyncio.gather(*(rig.get() for _ in range(5)))} == {
        status
    }
    leader.leave()


async def test_a_head_shares_a_fetch_under_way(rig):
    release = held(rig, lambda request: reply())
    get = asyncio.ensure_future(rig.get())
    await until(lambda: rig.waiting == 1)
    head = asyncio.ensure_future(rig.get(method="HEAD"))
    await until(lambda: rig.waiting == 2)
    release.set()
    assert ((await head)["Content-Length"], (await get).text, len(rig.origin.seen)) == (
        "4",
        "body",
        1,
    )
