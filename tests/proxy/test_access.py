"""Requests with credentials, and private files that are cached under `check_access`."""

import asyncio
import itertools
import json
import random
from urllib.parse import parse_qs, urlsplit

import pytest

from tests.support.http import get, reply, until

CHECKED = """
[defaults]
check_access = true
credential_query = ["X-Sig*"]
ignore_query = ["utm_*"]
stale_if_error = "1h"
stale_while_revalidate = "1h"
force_ttl = "1h"
"""
SIZES = {"/small": 3000, "/large": 1_300_000}


class PrivateFiles:
    """It approves a request, by its `X-Number`, only if its user is allowed at that moment."""

    def __init__(self):
        self.allowed, self.approved, self.edition, self.bodies_sent = {"ann", "bob"}, {}, 1, 0

    def body(self, path, edition):
        return (b"secret%d " % edition * SIZES[path])[: SIZES[path]]

    def __call__(self, request):
        url = urlsplit(request.target)
        (signed,) = parse_qs(url.query).get("X-Signature", [None])
        user = request["Authorization"] or request["X-Api-Key"] or request["Cookie"] or signed
        if user not in self.allowed:
            return reply(
                "refused", status=404 if user == "eve" else 403, cache="public, max-age=60"
            )
        self.approved[request["X-Number"]] = self.edition
        fields, body = {"ETag": f'"{self.edition}"'}, self.body(url.path, self.edition)
        if request["If-None-Match"] == fields["ETag"]:
            return reply(b"", fields, 304)
        self.bodies_sent += 1
        if not request["Range"]:
            return reply(body, fields, cache="public, max-age=3600, stale-if-error=60")
        first, last = map(int, request["Range"][6:].split("-"))
        fields["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
        return reply(body[first : last + 1], fields, 206)


@pytest.fixture
def files(origin):
    origin.answer = PrivateFiles()
    return origin.answer


@pytest.mark.parametrize("path", SIZES)
async def test_a_file_is_fetched_once_and_each_use_is_approved(configured, files, store_url, path):
    rig = await configured(CHECKED, "--store", store_url, "--store-timeout", "5s")
    body = files.body(path, 1)
    assert (await rig.get(path, {"Authorization": "ann"})).body == body
    for user, status in ((None, 403), ("eve", 404), ("mallory", 403)):
        refused = await rig.get(path, {"Authorization": user})
        assert (refused.status, refused.text) == (status, "refused")
    shared = await rig.get(path, {"Authorization": "bob"})
    assert (shared.body, shared.cache) == (body, "fwd=stale; fwd-status=304; stored")
    part = await rig.get(path, {"Authorization": "bob", "Range": "bytes=9-99", "If-Match": '"1"'})
    assert (part.status, part.body, rig.origin.seen[-1]["Range"]) == (
        206,
        body[9:100],
        "bytes=9-99",
    )
    await rig.get(path, {"Authorization": "bob"}, "HEAD")
    assert rig.origin.seen[-1].method == "HEAD"
    assert files.bodies_sent == 2  # The origin counts that of the HEAD too.
    assert (await rig.stats())["miss_causes"]["access-check"] == 2


async def test_credentials_in_the_query_reach_the_origin_alone(configured, files, tmp_path):
    log = tmp_path / "access.log"
    rig = await configured(CHECKED, "--access-log", log, "--access-log-format", "json")
    await rig.get("/small?X-Signature=ann&v=1&utm_x=1")
    await rig.get("/small?v=1&X-Signature=bob", {"Referer": "http://a/?x-signature=bob"})
    assert (await rig.get("/small?v=1&X-Signature=old")).status == 403
    assert [each.target for each in rig.origin.seen[:2]] == [
        "/small?X-Signature=ann&v=1",
        "/small?v=1&X-Signature=bob",
    ]
    assert files.bodies_sent == 1
    await rig.get("/small?v=1&X-Signature=bob", method="PUT")
    assert not rig.proxy.catalog.table.body_bytes
    costs = (await get(rig.admin_port, "/costs", {"Host": "localhost"})).text
    await rig.stop()
    assert json.loads(log.read_text().splitlines()[1])["target"] == "/small?v=1"
    assert "signature" not in (log.read_text() + costs).lower()


@pytest.mark.parametrize("fields", [{"Cache-Control": "private"}, {"Vary": "Authorization"}])
async def test_what_the_origin_calls_one_users_own_is_not_shared(configured, fields):
    rig = await configured(CHECKED)
    rig.origin.answer = lambda r: reply(
        r["Authorization"], fields | {"ETag": '"same"'}, 304 if r["If-None-Match"] else 200
    )
    for user in ("ann", "bob", "ann"):
        assert (await rig.get("/", {"Authorization": user})).text == user


async def test_its_entries_are_not_served_once_the_check_is_off(configured, files, tmp_path):
    flags = ("--store", f"disk://{tmp_path}/store")
    await (rig := await configured(CHECKED, *flags)).get("/small", {"Authorization": "ann"})
    await rig.stop()
    rig = await configured('[defaults]\nforce_ttl = "1h"\nstale_if_error = "1h"', *flags)
    await until(lambda: not rig.proxy.store.taking_stock)
    rig.origin.answer = lambda request: None
    assert (await rig.get("/small", {"Cache-Control": "max-stale"})).status == 502


@pytest.mark.parametrize("seed", range(8))
async def test_no_body_goes_to_a_request_that_the_origin_has_not_approved(configured, files, seed):
    rig, rng, numbers, reused = (
        await configured(CHECKED),
        random.Random(seed),
        itertools.count(),
        [],
    )

    async def unreliable(request):
        await asyncio.sleep(rng.choice([0, 0, 0.001, 0.005]))
        fault = rng.choice([None] * 12 + ["closes", 500, 503])
        return (
            files(request) if not fault else None if fault == "closes" else reply("down", {}, fault)
        )

    async def visit():
        number, path = str(next(numbers)), rng.choice(["/small"] * 3 + ["/large"])
        user, way = (
            rng.choice(["ann", "bob", "eve", None]),
            rng.choice(["Authorization", "X-Api-Key", "Cookie", "query"]),
        )
        start = rng.randrange(2000)
        fields = {"X-Number": number, way: user} | rng.choice(
            [{}] * 4
            + [{"Range": f"bytes={start}-{start + 99}"}, {"If-None-Match": '"1"'}]
            + [
                {"Cache-Control": each}
                for each in ("max-stale", "only-if-cached", "stale-if-error=99")
            ]
        )
        answer = await rig.get(path + f"?X-Signature={user}" * (way == "query"), fields)
        if number not in files.approved:
            assert answer.status >= 400 and b"secret" not in answer.body
        elif answer.status in (200, 206):
            whole = files.body(path, files.approved[number])
            assert answer.body == (whole[start : start + 100] if answer.status == 206 else whole)
            reused.append("fwd-status=304" in answer.cache)

    rig.origin.answer = unreliable
    for _ in range(25):
        visits = [asyncio.create_task(visit()) for _ in range(rng.choice([1, 4, 12]))]
        await asyncio.sleep(rng.choice([0, 0.002]))
        files.allowed = set(rng.sample(["ann", "bob"], rng.choice([0, 1, 2, 2])))
        files.edition += rng.random() < 0.1
        rig.clock.advance(rng.choice([0, 0, 30, 5000]))
        if rng.random() < 0.1:
            rig.reload(CHECKED + f"max_object_size = '{rng.randint(2, 9)}MiB'")
        await asyncio.gather(*visits)
    assert any(reused) and not all(reused)


@pytest.mark.parametrize("is_cached", [False, True])
@pytest.mark.parametrize(
    ("method", "own"),
    [("GET", {"Range": "bytes=1-2"}), ("GET", {"If-None-Match": '"mine"'}), ("HEAD", {})],
)
async def test_a_request_with_credentials_goes_as_it_was_signed(rig, is_cached, method, own):
    rig.origin.answer = lambda request: reply("body", {"ETag": '"1"'}, cache="public, max-age=60")
    if is_cached:
        await rig.get()
        rig.clock.advance(61)
    await rig.get("/", own | {"Authorization": "signed"}, method)
    seen = rig.origin.seen[-1]
    assert (seen.method, seen["Authorization"]) == (method, "signed")
    assert {name: seen[name] for name in ("Range", "If-None-Match") if seen[name]} == own


async def test_the_fields_of_one_visitors_304_do_not_reach_the_next(configured):
    rig = await configured(CHECKED)
    rig.origin.answer = lambda r: reply(
        "file", {"ETag": '"1"', "X-User": r["X-User"]}, 304 if r["If-None-Match"] else 200
    )
    users = [None, "ann", None]
    assert [(await rig.get("/", {"X-User": user}))["X-User"] for user in users] == users


async def test_no_route_logs_the_credentials_in_a_referer(configured, tmp_path):
    text = CHECKED.replace("[defaults]", '[[routes]]\npath = "/private/*"')
    rig = await configured(text, "--access-log", log := tmp_path / "access.log")
    for _ in range(2):
        await rig.get("/logo", {"Referer": "/private/a?X-Sig=1&page=2"})
    await rig.stop()
    assert log.read_text().count('"/private/a?page=2"') == 2


async def test_neither_uses_at_once_nor_restarts_fetch_a_file_again(
    configured, files, redis_server
):
    for _ in range(3):
        rig = await configured(CHECKED, "--store", redis_server.url, "--store-timeout", "5s")
        await until(lambda store=rig.proxy.store: not store.taking_stock)
        await asyncio.gather(*(rig.get("/large", {"Authorization": "ann"}) for _ in range(3)))
        await rig.stop()
    assert files.bodies_sent <= 3  # Those of the first run, which shared no fetch.
