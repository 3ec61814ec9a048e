"""A new file, at a reload or a warm restart."""

import asyncio

import pytest

from tests.support.http import Origin, reply, request, until

ANSWERS = {
    "/page?a=1": reply(),
    "/open": reply(cache=None),
    "/sets": reply(headers={"Set-Cookie": "a=1"}),
    "/large": reply("x" * 5000),
    "/mine": reply(),
}
BEFORE = {"ttl": '"1h"', "drop_set_cookie": "true"}


def file(changes=(), more=""):
    rules = {key: value for key, value in (BEFORE | dict(changes)).items() if value}
    return "[defaults]\n" + "".join(f"{key} = {value}\n" for key, value in rules.items()) + more


@pytest.mark.parametrize("how", ["reload", "reload, before its sweep", "restart"])
@pytest.mark.parametrize(
    ("text", "forbidden"),
    [
        (file({"ttl": '"2h"', "origin_timeout": '"9s"', "response_headers": '{a = "b"}'}), []),
        (file(more='[[routes]]\npath = "/page"\ncache = false'), ["/page?a=1"]),
        (file({"ignore_query": '"a"'}), ["/page?a=1"]),
        (file({"ttl": None}), ["/open"]),
        (file({"drop_set_cookie": None}), ["/sets"]),
        (file({"max_object_size": '"1kB"'}), ["/large"]),
        (file({"bypass_cookies": '"user"'}), ["/mine"]),
        (file({"request_headers": '{X-Version = "2"}'}), list(ANSWERS)),
    ],
    ids=range(8),
)
async def test_the_cache_is_kept_but_for_what_the_new_rules_forbid(
    configured, origin, request, how, text, forbidden
):
    origin.answer = lambda request: ANSWERS.get(request.target, reply())
    store = ["--store", request.getfixturevalue("redis_server").url] if how == "restart" else []
    rig = await configured(file(), *store)
    for target in [*ANSWERS] * 2:
        await rig.get(target, {"Cookie": "user=1" if target == "/mine" else None})
    if how == "restart":
        await rig.stop()
        rig = await configured(text, *store)
    else:
        rig.reload(text)
    if how == "reload, before its sweep":
        rig.proxy.rechecking.cancel()
    else:
        await until(lambda: len(rig.proxy.catalog.table.entries) == len(ANSWERS) - len(forbidden))
    assert [target for target in ANSWERS if (await rig.get(target)).cache != "hit"] == forbidden


async def test_a_shorter_lifetime_holds_for_what_is_cached(configured, clock):
    rig = await configured('[defaults]\nforce_ttl = "1d"')
    await rig.get()
    rig.reload('[defaults]\nforce_ttl = "1h"')
    clock.advance(3000)
    assert (await rig.get()).cache == "hit"
    clock.advance(1000)
    assert (await rig.get()).cache != "hit"


async def test_open_connections_and_fetches_meet_the_new_rules(configured, origin):
    rig, release = await configured('[defaults]\nttl = "1h"'), asyncio.Event()
    client = await rig.connect()
    for _ in range(2):
        await client.send(request("/kept")).response()

    async def slowly(request):
        await release.wait()
        return reply(cache=None)

    origin.answer = slowly
    under_way = asyncio.ensure_future(rig.get("/open"))
    await until(lambda: len(origin.seen) == 2)
    rig.reload('[defaults]\nresponse_headers = { X-New = "1" }')
    release.set()
    assert (await under_way).status == 200
    assert (await rig.get("/open")).cache.endswith("no-freshness")
    answer = await client.send(request("/kept")).response()
    assert (answer.cache, answer["X-New"]) == ("hit", "1")


async def test_another_default_origin_does_not_get_the_old_ones_entries(configured):
    rig, other = await configured('origin = "{origin}"'), await Origin().start()
    other.answer = lambda request: reply("other")
    await rig.get()
    rig.reload(f'origin = ["{{origin}}", "http://127.0.0.1:{other.port}"]')
    assert (await rig.get()).cache == "hit"
    rig.reload(f'origin = "http://127.0.0.1:{other.port}"')
    assert (await rig.get()).text == "other"
    other.stop()


@pytest.mark.parametrize(
    "bad", ["= 1", "tll = 1", 'access_log = "absent/log"', 'origin_ca = "site.toml"']
)
async def test_a_bad_file_is_logged_and_changes_nothing(configured, caplog, bad):
    rig = await configured()
    await rig.get()
    rig.reload(f"{bad}\n[defaults]\ncache = false")
    assert (await rig.get()).cache == "hit"
    assert "nothing has changed" in caplog.text
    assert (await rig.stats())["reloads"] == {"applied": 0, "refused": 1}


async def test_a_setting_that_needs_a_restart_says_so(configured, caplog):
    rig = await configured('capacity = "1MiB"\npolicy = "lru"\nstore = "memory"')
    rig.reload('capacity = "2MiB"\npolicy = "lru"\nadmin_token = "new"')
    assert [r.message.split("`")[1] for r in caplog.records if "restart" in r.message] == [
        "capacity"
    ]
    assert rig.proxy.config.capacity.amount == 2**20
    assert (await rig.purge("all=true")).status == 401
