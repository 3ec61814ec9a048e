"""A purge is finished whatever its sender does, and holds through reloads."""

import asyncio
import time

import pytest

from proxy.catalog import purger
from proxy.catalog.purges import Purge
from tests.support.http import reply, request, until

SITE = 'purge_from = "127.0.0.1"\n'


async def begin_a_long_purge(rig, monkeypatch):
    """Returns its sender, which has hung up before the purge's end."""
    monkeypatch.setattr(purger, "PURGE_STEP", 1)
    monkeypatch.setattr(purger, "LONGEST_TURN", 0)
    for number in range(100):
        await rig.get(f"/{number}")
    sender = (await rig.connect()).send(request("/*", method="PURGE"))
    while len(rig.proxy.catalog.table.entries) == 100:
        await asyncio.sleep(0)
    for connection in list(rig.proxy.server.connections):
        connection.transport.abort()
    sender.leave()


async def test_a_purge_is_finished_when_its_sender_has_gone(configured, monkeypatch):
    rig = await configured(SITE)
    await begin_a_long_purge(rig, monkeypatch)
    await until(lambda: not rig.proxy.catalog.table.entries)


async def test_a_purge_is_finished_before_the_proxy_stops(configured, monkeypatch, tmp_path):
    store = ("--store", f"disk://{tmp_path}/store")
    rig = await configured(SITE, *store)
    await begin_a_long_purge(rig, monkeypatch)
    await rig.stop()
    assert not (await configured(SITE, *store)).proxy.catalog.table.entries


async def test_thousands_of_tags_take_few_turns_of_a_busy_loop(rig):
    tags = (Purge(tag=b"%d" % number) for number in range(5000))
    purge, turns = asyncio.ensure_future(rig.proxy.catalog.purge(*tags)), 0
    while not purge.done():
        busy_until, turns = time.monotonic() + 0.02, turns + 1
        while time.monotonic() < busy_until:
            pass
        await asyncio.sleep(0)
    assert turns < 25


@pytest.mark.parametrize("how", ["purge", "post"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("", '[defaults]\nignore_query = "a"'),
        ('[defaults]\nignore_query = "a"', ""),
        ("", '[[routes]]\nhost = "site.test"'),
        ('[[routes]]\nhost = "site.test"', ""),
    ],
    ids=range(4),
)
async def test_a_purge_holds_through_a_reload_and_back(configured, origin, first, second, how):
    rig = await configured(first)
    await rig.get("/page?a=1")
    rig.reload(second)
    rig.proxy.rechecking.cancel()
    origin.answer = lambda request: reply("new")
    if how == "post":
        await rig.get("/page?a=1", method="POST")
    else:
        await rig.purge("host=site.test&url=/page?a=1")
    rig.reload(first)
    assert (await rig.get("/page?a=1")).text == "new"


async def test_it_also_covers_a_fetch_that_began_under_the_earlier_routes(configured, origin):
    rig, release = await configured(), asyncio.Event()

    async def slowly(request):
        await release.wait()
        return reply("old")

    origin.answer = slowly
    under_way = asyncio.ensure_future(rig.get("/page?a=1"))
    await until(lambda: origin.seen)
    rig.reload('[defaults]\nignore_query = "a"')
    await rig.purge("url=/page?a=1")
    rig.reload("")
    release.set()
    await under_way
    origin.answer = lambda request: reply("new")
    assert (await rig.get("/page?a=1")).text == "new"
