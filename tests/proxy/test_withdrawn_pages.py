"""Errors stay errors, and nothing is served for longer than the origin allows."""

import asyncio

import pytest

from tests.support.files import MIB, File
from tests.support.http import reply, until

LONG_STALE = "max-age=60, stale-while-revalidate=86400"
ASSETS = """
[defaults.response_headers]
Cache-Control = "max-age=31536000"
Expires = "Thu, 01 Jan 2099 00:00:00 GMT"
X-Frame-Options = "DENY"
"""


@pytest.mark.parametrize("status", [200, 301, 404, 416, 503, 502])
async def test_a_routes_lifetime_for_browsers_stays_off_errors(configured, origin, status):
    rig = await configured(ASSETS)
    sent = 200 if status == 416 else status
    origin.answer = lambda request: None if status == 502 else reply(status=sent, cache="max-age=5")
    for _ in range(2):
        answer = await rig.get("/", {"Range": "bytes=99-" if status == 416 else None})
        assert (answer.status, answer["X-Frame-Options"]) == (status, "DENY")
        assert (answer["Cache-Control"] == "max-age=31536000") == (status < 400)
        assert (answer["Expires"] is not None) == (status < 400)


@pytest.mark.parametrize("status", [404, 410])
@pytest.mark.parametrize(
    ("method", "fields"),
    [
        ("GET", {"Cookie": "a=1", "Cache-Control": "no-cache"}),
        ("GET", {"Cookie": "session=1"}),
        ("HEAD", {"Cookie": "session=1"}),
        ("GET", {"Authorization": "Bearer a"}),
        ("HEAD", {"Authorization": "Bearer a"}),
        ("GET", {"Cache-Control": "no-store, no-cache"}),
        ("GET", {"If-Match": '"1"'}),
        ("GET", {"Accept-Encoding": "gzip"}),
    ],
)
async def test_a_page_is_gone_for_all_whoever_found_that_out(
    configured, origin, method, fields, status
):
    rig = await configured('[defaults]\nbypass_cookies = ["session"]')
    varies = {"Vary": "Accept-Encoding"}
    origin.answer = lambda request: reply(headers=varies)
    await rig.get()
    origin.answer = lambda request: reply(headers=varies, status=status, cache=None)
    assert (await rig.get("/", fields, method)).status == status
    assert (await rig.get()).status == status


@pytest.mark.parametrize("status", [404, 403, 302, 200])
async def test_a_refresh_for_a_visitor_with_a_cookie_ends_a_stale_page(rig, origin, status):
    origin.answer = lambda request: reply(cache=LONG_STALE)
    await rig.get()
    origin.answer = lambda request: reply("gone", status=status, cache=None)
    rig.clock.advance(61)
    assert (await rig.get("/", {"Cookie": "a=1"})).text == "body"
    await until(lambda: not rig.proxy.pipeline.coalescer.fetches)
    assert (await rig.get("/", {"Cookie": "a=1"})).text == "gone"


async def test_the_slices_of_a_withdrawn_file_go_too(rig, origin):
    File(origin, 5 * MIB)
    await rig.get("/", {"Range": "bytes=0-9"})
    origin.answer = lambda request: reply(status=404, cache=None)
    await rig.get("/", {"Range": f"bytes={4 * MIB}-", "Cookie": "a=1"})
    assert (await rig.get("/", {"Range": "bytes=0-9"})).status == 404


async def test_a_fetch_that_began_before_the_404_does_not_bring_the_page_back(rig, origin):
    release = asyncio.Event()

    async def answer(request):
        if len(origin.seen) > 1:
            return reply(status=404, cache=None)
        await release.wait()
        return reply()

    origin.answer = answer
    early = asyncio.ensure_future(rig.get())
    await until(lambda: origin.seen)
    await rig.get("/", {"Authorization": "Bearer a"})
    release.set()
    assert ((await early).status, (await rig.get()).status) == (200, 404)


@pytest.mark.parametrize(
    ("target", "fields"),
    [
        ("/", {"Accept-Language": "xx"}),
        ("/", {"Host": "other.test"}),
        ("/?p=999", {"Cookie": "session=1"}),
    ],
)
async def test_a_404_for_another_page_withdraws_nothing(configured, origin, target, fields):
    rig = await configured(
        '[defaults]\npreserve_host = true\nkeep_query = []\nbypass_cookies = ["session"]'
    )
    varies = {"Vary": "Accept-Language"}
    origin.answer = lambda request: reply(headers=varies)
    await rig.get()
    origin.answer = lambda request: reply(headers=varies, status=404, cache=None)
    assert (await rig.get(target, fields)).status == 404
    assert (await rig.get()).cache == "hit"


@pytest.mark.parametrize("step", [30, 86_400])
async def test_entries_age_on_when_the_clock_is_set_back(rig, origin, step):
    origin.answer = lambda request: reply(headers={"Date": rig.clock.date()})
    await rig.get()
    rig.clock.advance(50)
    rig.clock.set_back(step)
    assert (await rig.get())["Age"] == "50"
    rig.clock.advance(11)
    assert (await rig.get()).cache == "fwd=stale; stored"
    rig.clock.advance(59)  # The origin's `Date` is by the clock as it is now.
    assert (await rig.get()).cache == "hit"


@pytest.mark.parametrize("store_url", ["disk", "redis"], indirect=True)
async def test_a_restart_forgets_neither_a_clock_set_back_before_it_nor_during_it(
    start, store_url, clock
):
    rig = await start(store=store_url)
    await rig.get("/before")
    clock.set_back(3600)
    await rig.get("/after")
    await rig.stop()
    clock.advance(30)
    rig = await start(store=store_url)
    assert (await rig.get("/before")).cache != "hit"
    assert (await rig.get("/after"))["Age"] == "30"
    clock.advance(31)
    assert (await rig.get("/after")).cache != "hit"
