"""Purging by PURGE, by tag, by host, and softly."""

import asyncio
import json

import pytest

from tests.support.http import reply, until

TAGS = {
    "/1": {"Surrogate-Key": "news  top"},
    "/2": {"Cache-Tag": "news,sport"},
    "/3": {"xkey": "top"},
    "/4": {},
}


async def purged(rig, query):
    return json.loads((await rig.purge(query)).body)["purged"]


async def missing(rig, targets, fields=None):
    return [target for target in targets if (await rig.get(target, fields)).cache != "hit"]


@pytest.mark.parametrize(
    ("query", "gone"),
    [("tag=news", ["/1", "/2"]), ("tag=top&tag=sport", ["/1", "/2", "/3"]), ("tag=new", [])],
)
async def test_tags_survive_a_warm_restart(configured, origin, store_url, query, gone):
    origin.answer = lambda request: reply(headers=TAGS[request.target])
    rig = await configured("", "--store", store_url)
    await missing(rig, TAGS)
    if store_url != "memory":
        await rig.stop()
        rig = await configured("", "--store", store_url)
    assert await purged(rig, query) == len(gone)
    assert await missing(rig, TAGS) == gone


async def test_a_tag_of_many_entries_is_purged_in_steps(configured, origin):
    origin.answer = lambda request: reply(headers={"xkey": f"all {request.target}"})
    rig = await configured()
    await missing(rig, [f"/{number}" for number in range(600)])
    assert await purged(rig, "tag=all") == 600
    assert not rig.proxy.catalog.table._tags


@pytest.mark.parametrize(("tag", "stored"), [("news", False), ("other", True)])
async def test_a_fetch_under_way_at_a_purge_of_its_tag(configured, origin, tag, stored):
    rig, release = await configured(), asyncio.Event()

    async def slowly(request):
        number = len(origin.seen)
        await release.wait()
        return reply(str(number), TAGS["/1"])

    origin.answer = slowly
    before = asyncio.ensure_future(rig.get())
    await until(lambda: origin.seen)
    await rig.purge(f"tag={tag}")
    release.set()
    assert (await before).cache.endswith("stored") == stored
    release.clear()
    before = asyncio.ensure_future(rig.get("/joined"))
    await until(lambda: len(origin.seen) == 2)
    await rig.purge("tag=news")
    after = asyncio.ensure_future(rig.get("/joined"))
    await until(lambda: rig.waiting == 2)
    release.set()
    assert [(await each).text for each in (before, after)] == ["2", "3"]


@pytest.mark.parametrize(
    "rules",
    ["preserve_host = true", '[[routes]]\nhost = "a.test"\nttl = "1s"'],
    ids=["key", "route"],
)
@pytest.mark.parametrize(
    "query", ["host=A.test:80", "all=true&host=a.test", "url=/1&host=a.test", "host=a.test&tag=top"]
)
async def test_by_host(configured, origin, rules, query):
    origin.answer = lambda request: reply(headers=TAGS["/1"])
    rig, hosts = await configured(rules), [{"Host": "a.test"}, {"Host": "b.test"}]
    for host in hosts:
        await rig.get("/1", host)
    assert await purged(rig, query) == 1
    assert [await missing(rig, ["/1"], host) for host in hosts] == [["/1"], []]
    assert await purged(rig, "host=b.test") == 1


@pytest.mark.parametrize("query", ["url=/a&soft=true", "soft=true&prefix=/", "tag=t&soft=true"])
async def test_a_soft_purge_keeps_the_body_also_over_a_restart(
    configured, origin, store_url, query
):
    fields = {"ETag": '"1"', "xkey": "t"}
    origin.answer = lambda r: reply(headers=fields, status=304 if r["If-None-Match"] else 200)
    rig = await configured("", "--store", store_url)
    for _ in range(2):
        await rig.get("/a")
    await rig.proxy.store.settle()
    assert await purged(rig, query) == 1
    if store_url != "memory":
        await rig.stop()
        rig = await configured("", "--store", store_url)
    answer = await rig.get("/a")
    assert (answer.text, answer.cache) == ("body", "fwd=stale; fwd-status=304; stored")
    assert (await rig.stats())["miss_causes"]["purged"] == 1


async def test_a_pasted_target_may_end_like_an_option(configured):
    rig, targets = await configured(), ["/s?q=1&host=x", "/s?q=1&soft=warm"]
    await missing(rig, targets)
    assert [await purged(rig, f"url={target}") for target in targets] == [1, 1]
    assert await missing(rig, targets) == targets


async def test_the_purge_method(configured, origin):
    rig = await configured('purge_from = ["127.0.0.0/8"]\n[defaults]\nignore_query = "utm_*"')
    await rig.get("/a?b=1")
    answer = await rig.get("http://site.test/%61?utm_x=1&b=1", method="PURGE")
    assert (answer.status, json.loads(answer.body)["purged"], len(origin.seen)) == (200, 1, 1)
    await rig.get("/a")
    rig.reload('purge_from = ["127.0.0.1"]\ntrusted_proxies = ["127.0.0.1"]')
    assert (await rig.get("/a", {"X-Forwarded-For": "203.0.113.9"}, "PURGE")).status == 403
    assert (await rig.get("/a")).cache == "hit"
    rig.reload("")
    await rig.get("/a", method="PURGE")
    assert origin.seen[-1].method == "PURGE"


@pytest.mark.parametrize(
    ("query", "hint"),
    [
        ("url=/a/*", "prefix=/a/"),
        ("tag=news*", "no wildcard"),
        ("url=/a&sotf=true", "soft=true"),
        ("url=/admin/x", "cache = false"),
        ("url=/absent", ""),
    ],
)
async def test_a_purge_that_can_match_nothing_gets_a_hint(configured, query, hint):
    rig = await configured('[[routes]]\npath = "/admin/*"\ncache = false')
    said = json.loads((await rig.purge(query)).body).get("hint", "")
    assert hint in said and bool(hint) == bool(said)


@pytest.mark.parametrize(
    "query",
    ["soft=true", "tag=", "all=true&host=", "all=true&soft=1", "url=/a&tag=b", "url=/a&soft=1"],
)
async def test_unclear_options_purge_nothing(rig, query):
    await rig.get("/a")
    assert (await rig.purge(query)).status == 400
    assert (await rig.get("/a")).cache == "hit"
