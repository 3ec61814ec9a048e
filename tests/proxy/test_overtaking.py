"""An old response never takes the place of a newer one, or comes back after a purge."""

import asyncio

import pytest

from proxy.catalog import purger
from proxy.catalog.purges import Purge
from tests.support.http import chunk, chunked_head, reply, until

RELOAD = {"Cache-Control": "no-cache"}
OLD = reply("old", {"ETag": '"old"'})


async def begin_slowly(rig, answer, at_once=0, headers=RELOAD):
    """A request whose answer stops after `at_once` bytes. Await the result to let it finish."""
    release, before = asyncio.Event(), len(rig.origin.seen)

    async def slowly(request):
        request.writer.write(answer[:at_once])
        await release.wait()
        return answer[at_once:]

    async def finish():
        release.set()
        return await response

    rig.origin.answer = slowly
    response = asyncio.ensure_future(rig.get("/", headers))
    await until(lambda: len(rig.origin.seen) > before)
    return finish()


async def cached(rig, headers=None):
    answer = await rig.get("/", {"Cache-Control": "only-if-cached"} | (headers or {}))
    return answer.text if answer.status == 200 else None


@pytest.mark.parametrize(
    ("slow", "at_once"),
    [
        (OLD, 0),
        (OLD, -1),
        (chunked_head() + chunk(b"old") + chunk(b""), -5),
        (reply(status=304), 0),
    ],
    ids=["head", "body", "chunked body", "304"],
)
@pytest.mark.parametrize(
    ("newer", "left"),
    [(reply("new"), "new"), (reply("new", {"Vary": "X"}), "new"), (reply(cache="no-store"), None)],
    ids=["stored", "varied", "not storable"],
)
async def test_a_fetch_that_began_earlier_loses(each_store, slow, at_once, newer, left):
    rig = each_store
    rig.origin.answer = lambda request: OLD
    await rig.get()
    finish = await begin_slowly(rig, slow, at_once)
    rig.origin.answer = lambda request: newer
    await rig.get("/", RELOAD)
    answer = await finish
    assert (answer.text, await cached(rig)) == ("old", left)
    assert at_once or answer.cache.endswith("detail=overtaken")


async def test_it_loses_even_if_the_newer_response_has_been_evicted(start):
    rig = await start(capacity=1)
    finish = await begin_slowly(rig, OLD)
    rig.origin.answer = lambda request: reply("new")
    await rig.get("/", RELOAD)
    await rig.get("/other")
    await finish
    assert await cached(rig) is None


@pytest.mark.parametrize(("date", "left"), [(0, "second"), (-5, "first")])
async def test_a_fetch_that_began_later_wins_unless_its_date_is_older(rig, date, left):
    first = await begin_slowly(rig, reply("first"))
    second = await begin_slowly(rig, reply("second", {"Date": rig.clock.date(date)}))
    await first
    await second
    assert await cached(rig) == left


async def test_a_fetch_for_another_variant_is_not_overtaken(rig):
    finish = await begin_slowly(rig, reply("a", {"Vary": "X"}), headers={"X": "a"})
    rig.origin.answer = lambda request: reply("b", {"Vary": "X"})
    await rig.get("/", RELOAD | {"X": "b"})
    await finish
    assert [await cached(rig, {"X": kind}) for kind in "ab"] == ["a", "b"]


async def test_what_a_long_purge_has_yet_to_reach_cannot_be_validated(rig, monkeypatch):
    monkeypatch.setattr(purger, "PURGE_STEP", 1)
    rig.origin.answer = lambda request: reply(status=304) if request["If-None-Match"] else OLD
    for number in range(300):
        await rig.get(f"/{number:03}")
    client = await rig.connect()
    purge = asyncio.ensure_future(rig.proxy.catalog.purge(Purge(b"/", is_prefix=True)))
    await client.send(b"GET /299 HTTP/1.1\r\nHost: a\r\nCache-Control: no-cache\r\n\r\n").response()
    assert not purge.done()
    await purge
    assert rig.origin.seen[-1]["If-None-Match"] is None
