"""Why did it miss? The counters, the JSON log and the list of what costs most."""

import json
import random

import pytest

from proxy.catalog.departures import Departures
from proxy.reporting.costs import KEPT, Ranking
from tests.support.http import get, reply


async def test_each_miss_has_its_cause_in_the_log_and_the_counters(
    configured, origin, clock, tmp_path
):
    special = {"/vary": reply(headers={"Vary": "X-A"}), "/private": reply(cache="private")}
    origin.answer = lambda request: special.get(request.target, reply())
    rig = await configured("""
        capacity = 3
        policy = "lru"
        access_log = "log"
        access_log_format = "json"
        [[routes]]
        name = "back"
        path = "/admin"
        cache = false
    """)
    expected = []

    async def visit(target, cause, fields=None):
        expected.append(cause)
        await rig.get(target, fields)

    await visit("/a", "first-sight")
    await visit("/a", None)
    await visit("/a", "reload", {"Cache-Control": "no-cache"})
    await rig.purge("url=/a")
    await visit("/a", "purged")
    clock.advance(61)
    await visit("/a", "expired")
    await visit("/vary", "first-sight")
    await visit("/vary", "variant", {"X-A": "1"})
    await visit('/"\xe9', "first-sight", {"User-Agent": '\xff"'})
    await visit("/a", "evicted")
    await visit("/vary", "evicted")
    await visit("/private", "private")
    await visit("/admin", "route")
    stats = await rig.stats()
    await rig.stop()

    lines = list(map(json.loads, (tmp_path / "log").read_text().splitlines()))
    assert [line["reason"] for line in lines] == expected
    counted = {cause: count for cause, count in stats["miss_causes"].items() if count}
    assert counted == {cause: expected.count(cause) for cause in expected if cause}
    assert stats["policy_refetches"] == 2
    miss, hit = lines[:2]
    assert (miss["result"], hit["result"], hit["origin_time"]) == ("miss", "hit", None)
    assert 0 < miss["origin_time"] <= miss["total_time"]
    for line in (miss, hit):
        about = [line[name] for name in ("host", "route", "lifetime", "size", "variant")]
        assert about == ["site.test", "default", 60, 4, None]
    assert lines[9]["variant"] == lines[5]["variant"] != lines[6]["variant"]
    assert (lines[7]["target"], lines[-1]["route"]) == ('/"%E9', "back")


async def test_the_costliest_are_listed_by_name_and_never_by_value(configured, origin):
    origin.answer = lambda request: reply(cache=None)
    rig = await configured('[defaults]\nignore_query = "utm_*"\nttl = "1h"')
    for number in range(5):
        await rig.get(f"/list?sid=secret{number}&utm_a=1&secret")
    await rig.get("/page", {"Cookie": "consent=secret"})
    answer = await get(rig.admin_port, "/costs", {"Host": "127.0.0.1:1"})
    names = {
        kind: [(c["name"], c["requests"]) for c in top]
        for kind, top in json.loads(answer.body).items()
    }
    assert names == {
        "paths": [("/list", 5), ("/page", 1)],
        "parameters": [("sid", 5)],
        "cookies": [("consent", 1)],
    }
    for path in ("/stats", "/metrics"):
        assert b"/list" not in (await get(rig.admin_port, path)).body


@pytest.mark.parametrize(
    ("token", "fields", "status"),
    [
        (None, {"Host": "localhost:8081"}, 200),
        (None, {"Host": "[::1]:8081"}, 200),
        (None, {"Host": "127.0.0.1.rebound.test"}, 403),
        ("secret", {"Host": "localhost"}, 401),
        ("secret", {"Host": "cache.test", "Authorization": "Bearer secret"}, 200),
    ],
)
async def test_who_may_see_them(start, token, fields, status):
    rig = await start(admin_token=token)
    assert (await get(rig.admin_port, "/costs", fields)).status == status


def test_a_frequent_name_is_found_in_a_flood_in_bounded_memory():
    ranking = Ranking()
    for number in range(50_000):
        ranking.add(b"late" if number > 30_000 and number % 100 == 0 else b"%d" % number, 0, None)
        assert len(ranking) <= 2 * KEPT
    assert ranking.top()[0]["name"] == "late"
    assert 190 < ranking.top()[0]["requests"] < 200


def test_departures_keep_the_latest_cause():
    rng, departures = random.Random(1), Departures()
    causes = {rng.getrandbits(64): rng.choice(["evicted", "purged", "rules"]) for _ in range(9000)}
    for key, cause in causes.items():
        for each in ("expired", "declined", "expired", "vanished", cause):
            departures.note(key, each)
    assert {key: departures.cause_of(key) for key in causes} == causes
    assert {departures.cause_of(rng.getrandbits(64)) for _ in range(9000)} == {"first-sight"}
