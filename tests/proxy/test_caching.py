"""RFC 9111, RFC 5861 and RFC 9213, on a manual clock."""

import asyncio

import pytest

from proxy.limits import MAX_VARIANTS
from proxy.rules.freshness import Defaults
from tests.support.http import reply, request, until
from tests.support.rig import Clock

date = Clock().date


@pytest.mark.parametrize(
    ("headers", "lifetime"),
    [
        ({"Cache-Control": "max-age=10"}, 10),
        ({"Cache-Control": 'x="max-age=99, y", MAX-AGE="010"'}, 10),
        ({"Cache-Control": "max-age=99, s-maxage=10"}, 10),
        ({"Cache-Control": "max-age=30", "Age": "20"}, 10),
        ({"Cache-Control": "max-age=30", "Age": "20, 0"}, 10),
        ({"Cache-Control": "max-age=10", "Age": "old"}, 10),
        ({"Cache-Control": "max-age=30", "Date": date(-20)}, 10),
        ({"Cache-Control": "max-age=10", "Expires": date(-5)}, 10),
        ({"Expires": date(10)}, 10),
        ({"Expires": "Wednesday, 18-May-33 03:33:30 GMT"}, 10),
        ({"Expires": "Wed May 18 03:33:30 2033"}, 10),
        ({"Last-Modified": date(-100)}, 10),
        ({"Last-Modified": date(-(10**8))}, 86_400),
        ({"Cache-Control": "no-store", "CDN-Cache-Control": "max-age=10"}, 10),
        ({"Cache-Control": "max-age=10", "CDN-Cache-Control": 'max-age="99"'}, 10),
        ({"Cache-Control": "max-age=10, no-store, must-understand"}, 10),
        ({"Cache-Control": "max-age=10", "CDN-Cache-Control": "private"}, 0),
        ({"Expires": date(10), "CDN-Cache-Control": "public"}, 0),
        ({"Cache-Control": "max-age=-1"}, 0),
        ({"Cache-Control": "max-age=10, no-cache"}, 0),
        ({"Expires": "0", "Last-Modified": date(-100)}, 0),
        ({"Expires": "Thu, 31 Feb 2050 00:00:00 GMT"}, 0),
    ],
    ids=str,
)
async def test_freshness_lifetime(rig, headers, lifetime):
    rig.origin.answer = lambda request: reply(headers=headers, cache=None)
    await rig.get()
    if lifetime:
        rig.clock.advance(lifetime - 0.5)
        assert (await rig.get()).cache == "hit"
        rig.clock.advance(0.5)
    assert (await rig.get()).cache.startswith("fwd=")


async def test_the_default_ttl_serves_only_what_says_nothing(start):
    rig = await start(defaults=Defaults(ttl=10))
    answers = {"/plain": reply(cache=None), "/zero": reply(cache="max-age=0")}
    answers |= {
        "/error": reply(cache=None, status=500),
        "/pragma": reply("", {"Pragma": "no-cache"}, cache=None),
    }
    rig.origin.answer = lambda request: answers[request.target]
    for target in answers:
        await rig.get(target)
        assert ((await rig.get(target)).cache == "hit") == (target == "/plain")
    assert (await rig.get("/plain", {"Cookie": "user=1"})).cache == "fwd=request; detail=cookie"


@pytest.mark.parametrize(
    ("directive", "age", "result"),
    [
        ("no-cache", 1, "fwd=request"),
        ("max-age=0", 0, "fwd=request"),
        ("max-age=10", 9, "hit"),
        ("max-age=10", 11, "fwd=request"),
        ("min-fresh=20", 41, "fwd=request"),
        ("max-stale", 500, "hit; ttl=-441"),
        ("max-stale=5", 66, "fwd=stale"),
        ("only-if-cached", 1, "hit"),
        ("only-if-cached", 61, "detail=only-if-cached"),
    ],
)
async def test_request_directives(rig, directive, age, result):
    await rig.get()
    rig.clock.advance(age)
    assert (await rig.get("/", {"Cache-Control": directive})).cache.startswith(result)
    assert len(rig.origin.seen) == 1 + result.startswith("fwd")


def validating(update=None, cache="max-age=1"):
    def answer(request):
        if request["If-None-Match"] == '"v1"':
            return reply(status=304, headers={"ETag": '"v1"', **(update or {})}, cache=cache)
        return reply("0123456789", {"ETag": '"v1"', "X-Kept": "yes", "X-Note": "old"}, cache=cache)

    return answer


async def test_one_conditional_request_freshens_the_entry(each_store):
    rig = each_store
    rig.origin.answer = validating({"X-Note": "new", "Content-Length": "3"})
    await rig.get()
    rig.clock.advance(2)
    first, second = await rig.get(), await rig.get()
    assert (first.cache, second.cache) == ("fwd=stale; fwd-status=304; stored", "hit")
    for answer in (first, second):
        assert (answer.status, answer.text, answer["X-Kept"], answer["X-Note"]) == (
            200,
            "0123456789",
            "yes",
            "new",
        )
    assert len(rig.origin.seen) == 2
    assert rig.proxy.catalog.misses == 1


async def test_a_cookie_on_a_304_goes_to_one_client_only(rig):
    rig.origin.answer = validating({"Set-Cookie": "mine=1"})
    await rig.get()
    rig.clock.advance(2)
    assert (await rig.get())["Set-Cookie"] == "mine=1"
    assert (await rig.get())["Set-Cookie"] is None


async def test_a_304_for_something_else_does_not_freshen(rig):
    rig.origin.answer = validating({"ETag": '"v2"'})
    await rig.get()
    rig.clock.advance(2)
    assert (await rig.get()).cache == "fwd=stale; stored"
    assert [request["If-None-Match"] for request in rig.origin.seen] == [None, '"v1"', None]


@pytest.mark.parametrize("age", [0, 2], ids=["fresh", "stale"])
@pytest.mark.parametrize(
    ("headers", "status", "body", "span"),
    [
        ({"If-None-Match": '"x", W/"v1"'}, 304, "", None),
        ({"If-None-Match": '"x"', "If-Modified-Since": date(99)}, 200, "0123456789", None),
        ({"If-Modified-Since": date(99)}, 304, "", None),
        ({"If-Modified-Since": date(-99)}, 200, "0123456789", None),
        ({"Range": "bytes=2-4"}, 206, "234", "bytes 2-4/10"),
        ({"Range": "bytes=8-99"}, 206, "89", "bytes 8-9/10"),
        ({"Range": "bytes=-3"}, 206, "789", "bytes 7-9/10"),
        ({"Range": "bytes=10-"}, 416, "", "bytes */10"),
        ({"Range": "bytes=-0"}, 416, "", "bytes */10"),
        ({"Range": "bytes=4-2"}, 200, "0123456789", None),
        ({"Range": "bytes=0-1,4-5"}, 200, "0123456789", None),
        ({"Range": "bytes=0-0", "If-Range": '"v1"'}, 206, "0", "bytes 0-0/10"),
        ({"Range": "bytes=0-0", "If-Range": 'W/"v1"'}, 200, "0123456789", None),
    ],
    ids=str,
)
async def test_a_clients_conditions_and_range_are_answered_from_the_entry(
    rig, age, headers, status, body, span
):
    rig.origin.answer = validating()
    await rig.get()
    rig.clock.advance(age)
    answer = await rig.get("/", headers)
    assert (answer.status, answer.text, answer["Content-Range"]) == (status, body, span)
    assert all(request["Range"] is None for request in rig.origin.seen)


async def test_a_partial_response_is_passed_on_and_never_stored(rig):
    rig.origin.answer = lambda request: reply("23", {"Content-Range": "bytes 2-3/9"}, 206)
    assert (await rig.get("/", {"Range": "bytes=2-3"})).cache == "fwd=uri-miss; detail=status"
    assert not rig.proxy.catalog.table.entries


async def test_head_is_served_from_an_entry_and_never_makes_one(each_store):
    rig = each_store
    assert (await rig.get(method="HEAD")).cache == "fwd=uri-miss; detail=head"
    assert (await rig.get()).body == b"body"
    answer = await rig.get(method="HEAD")
    assert (answer.cache, answer["Content-Length"]) == ("hit", "4")


async def test_a_head_that_reloads_brings_the_new_response(rig):
    rig.origin.answer = lambda request: reply(f"v{len(rig.origin.seen)}")
    await rig.get()
    await rig.get("/", {"Cache-Control": "no-cache"}, "HEAD")
    assert ((await rig.get()).text, len(rig.origin.seen)) == ("v2", 2)


@pytest.mark.parametrize(
    ("method", "status", "gone"),
    [("POST", 201, 3), ("DELETE", 204, 3), ("PUT", 500, 0), ("BAN", 200, 3)]
    + [(safe, 200, 0) for safe in ("OPTIONS", "PROPFIND", "REPORT", "SEARCH", "QUERY")],
)
async def test_unsafe_methods_invalidate_the_target_and_its_locations(
    each_store, method, status, gone
):
    rig = each_store
    for target in ("/a/b", "/a/c?x=1", "/d", "/e"):
        await rig.get(target)
    located = {"Location": "http://site.test/d", "Content-Location": "c?x=1"}
    rig.origin.answer = lambda request: reply(headers=located, status=status)
    await rig.get("/a/b", method=method)
    assert rig.proxy.catalog.removals["invalidated"] == gone
    rig.origin.answer = lambda request: reply(headers={"Location": "http://other.test/e"})
    await rig.get("/z", method="POST")
    assert (await rig.get("/e")).cache == "hit"


async def test_credentials_are_shared_only_with_the_origins_consent(rig):
    rig.origin.answer = lambda request: reply(cache="public, max-age=60")
    await rig.get("/", {"Authorization": "alice"})
    assert (await rig.get()).cache == "hit"


async def test_stale_while_revalidate_answers_at_once_and_refreshes_once(each_store):
    rig, release = each_store, asyncio.Event()
    rig.origin.answer = lambda request: reply("old", cache="max-age=1, stale-while-revalidate=9")
    await rig.get()
    rig.clock.advance(5)

    async def slowly(request):
        await release.wait()
        return reply("new")

    rig.origin.answer = slowly
    assert [(await rig.get()).text for _ in range(3)] == ["old"] * 3
    release.set()
    await until(lambda: not rig.proxy.catalog.tickets.open)
    assert ((await rig.get()).text, len(rig.origin.seen)) == ("new", 2)


@pytest.mark.parametrize("failure", [None, reply(status=503)], ids=["closed", "503"])
@pytest.mark.parametrize(
    ("cache", "default", "age", "served"),
    [
        ("max-age=1, stale-if-error=9", 0, 9, True),
        ("max-age=1, stale-if-error=9", 99, 11, False),
        ("max-age=1, stale-if-error=9, must-revalidate", 0, 2, False),
        ("max-age=1", 0, 2, False),
        ("max-age=1", 9, 2, True),
        ("s-maxage=1", 9, 2, False),
    ],
)
async def test_stale_if_error(start, failure, cache, default, age, served):
    rig = await start(defaults=Defaults(stale_if_error=default))
    rig.origin.answer = lambda request: reply("old", cache=cache)
    await rig.get()
    rig.clock.advance(age)
    rig.origin.answer = lambda request: failure
    for _ in range(2):
        assert (await rig.get()).status == (200 if served else 503 if failure else 502)


async def test_variants_are_bounded_and_one_purge_removes_them_all(each_store):
    rig = each_store
    rig.origin.answer = lambda request: reply(headers={"Vary": "X-N"})
    for number in range(MAX_VARIANTS + 3):
        await rig.get("/", {"X-N": number})
    assert len(rig.proxy.catalog.table.entries) == MAX_VARIANTS
    assert f'"purged": {MAX_VARIANTS}' in (await rig.purge("url=/")).text
    assert (await rig.get("/", {"X-N": 5})).cache == "fwd=uri-miss; stored"


async def test_a_change_of_vary_replaces_the_old_variants(rig):
    for vary in ("X-A", "X-B", None, "X-A"):
        rig.origin.answer = lambda request, vary=vary: reply(str(vary), {"Vary": vary})
        await rig.get("/", {"Cache-Control": "no-cache"})
        assert (await rig.get()).text == str(vary)
        assert len(rig.proxy.catalog.table.entries) == 1


async def test_expiry_purge_and_eviction_are_counted_apart(start):
    rig = await start(capacity=2)
    for target in "abc":
        await rig.get(f"/{target}")
    await rig.purge("url=/c")
    (left,) = rig.proxy.catalog.table.entries.values()
    rig.clock.advance(61)
    await rig.get(left.url.decode())
    removals = rig.proxy.catalog.removals
    assert (rig.proxy.cache.evictions, removals["purged"], removals["expired"]) == (1, 1, 1)


@pytest.mark.parametrize(
    "answer", [reply(status=403, cache=None), reply(cache="no-store")], ids=["403", "no-store"]
)
@pytest.mark.parametrize(
    ("age", "headers"), [(5, {}), (0, {"Cache-Control": "no-cache"})], ids=["behind", "reload"]
)
async def test_a_newer_answer_that_cannot_be_stored_removes_the_old_one(rig, answer, age, headers):
    rig.origin.answer = lambda request: reply(cache="max-age=2, stale-while-revalidate=999")
    await rig.get()
    rig.clock.advance(age)
    rig.origin.answer = lambda request: answer
    await rig.get("/", headers)
    await until(lambda: not rig.proxy.catalog.table.entries)


async def test_a_post_invalidates_even_if_its_client_leaves_before_the_answer(rig):
    await rig.get()
    rig.origin.answer = lambda request: b""
    client = (await rig.connect()).send(request(method="POST"))
    await until(lambda: len(rig.origin.seen) == 2)
    client.leave()
    await until(lambda: rig.proxy.catalog.removals["invalidated"] == 1)


@pytest.mark.parametrize(
    ("cache", "then"),
    [
        ("max-age=1", reply(status=304)),
        ("max-age=1", reply("a longer one")),
        ("max-age=1, stale-if-error=99", None),
        ("max-age=1, stale-if-error=99", reply(status=503, cache=None)),
        ("max-age=1, stale-while-revalidate=99", reply("a longer one")),
    ],
)
async def test_head_gets_whatever_get_would(rig, cache, then):
    rig.origin.answer = lambda request: reply(headers={"ETag": '"1"'}, cache=cache)
    for target in ("/GET", "/HEAD"):
        await rig.get(target)
    rig.clock.advance(5)
    rig.origin.answer = lambda request: then
    for _ in range(2):
        get, head = [await rig.get(f"/{method}", method=method) for method in ("GET", "HEAD")]
        assert (head.first_line, head.lines) == (get.first_line, get.lines)
        await until(lambda: not rig.proxy.catalog.tickets.open)


@pytest.mark.parametrize("policy", ["lru", "adaptive-query", "gdsf", "pooled-query"])
@pytest.mark.parametrize("capacity", ["12", "1250B"])
async def test_dead_entries_give_way_before_live_ones(start, store_url, policy, capacity):
    if "disk:" in store_url and capacity != "12":
        capacity = "50kB"  # There, each entry takes a block.
    rig = await start(policy=policy, capacity=capacity, store=store_url)
    kinds = {
        "fresh": {},
        "validated": {"Cache-Control": "max-age=1", "ETag": '"1"'},
        "graced": {"Cache-Control": "max-age=1, stale-if-error=99"},
        "dead": {"Cache-Control": "max-age=1"},
        "new": {},
    }
    rig.origin.answer = lambda r: reply(b"x" * (100 + int(r.target[-1])), kinds[r.target[1:-1]])
    for kind in kinds:
        rig.clock.advance(2 * (kind == "new"))
        for number in range(3):
            await rig.get(f"/{kind}{number}")
    left = {entry.url[1:-1] for entry in rig.proxy.catalog.table.entries.values()}
    assert left == {b"fresh", b"validated", b"graced", b"new"}
    assert (rig.proxy.cache.evictions, rig.proxy.catalog.removals["expired"]) == (0, 3)
