"""One variant of a URL does not cost the others their place in the cache, or their sharing."""

import asyncio

import pytest

from proxy.limits import MAX_VARIANTS
from tests.support.http import chunk, chunked_head, reply, until

MODERN, OLD = {"Accept": "image/webp"}, {"Accept": "*/*"}
JSON, HTML = {"Accept": "application/json"}, {"Accept": "text/html"}
RELOAD = {"Cache-Control": "no-cache"}


def photo(always=None):
    """Only its WebP form says that it varies on `Accept`."""

    def answer(request):
        is_modern = "webp" in request["Accept"]
        body = "webp" if is_modern else "jpeg"
        if request["If-None-Match"] == f'"{body}"':
            return reply(status=304)
        vary = ", ".join(filter(None, ["Accept" * is_modern, always])) or None
        return reply(body, {"Vary": vary, "ETag": f'"{body}"'})

    return answer


@pytest.mark.parametrize("always", [None, "Accept-Encoding"])
async def test_a_default_without_vary_is_one_more_variant(each_store, always):
    rig = each_store
    rig.origin.answer = photo(always)
    for fetches in (2, 4):
        answers = [(await rig.get("/", each)).text for each in (MODERN, OLD, MODERN, OLD)]
        assert (answers, len(rig.origin.seen)) == (["webp", "jpeg"] * 2, fetches)
        rig.clock.advance(61)


async def test_it_does_not_hide_a_variant_that_is_still_arriving(rig):
    release = asyncio.Event()

    async def slowly(request):
        await release.wait()
        rig.origin.answer = photo()
        return chunked_head().replace(b"\r\n\r\n", b"\r\nVary: Accept\r\n\r\n") + chunk(b"webp")

    rig.origin.answer = slowly
    modern = asyncio.ensure_future(rig.get("/", MODERN))
    await until(lambda: rig.origin.seen)
    old = asyncio.ensure_future(rig.get("/", OLD))
    await until(lambda: rig.waiting == 2)
    release.set()
    assert (await old).text == "jpeg"
    rig.origin.seen[0].writer.write(chunk(b""))
    await modern
    assert [(await rig.get("/", each)).text for each in (MODERN, OLD)] == ["webp", "jpeg"]
    assert len(rig.origin.seen) == 2


async def test_once_no_variant_says_vary_one_entry_serves_all(rig):
    rig.origin.answer = photo()
    await rig.get("/", MODERN)
    await rig.get("/", OLD)
    rig.origin.answer = lambda request: reply("png")
    await rig.get("/", MODERN | RELOAD)
    answer = await rig.get("/", HTML)
    assert (answer.text, answer.cache) == ("png", "hit")


@pytest.mark.parametrize("is_renewed", [False, True])
async def test_the_busiest_variant_outlasts_many_that_are_used_once(each_store, is_renewed):
    rig = each_store
    rig.origin.answer = lambda request: reply(headers={"Vary": "X-N"})
    for headers in [{}] * 5 + [RELOAD] * is_renewed:
        await rig.get("/", headers)
    for number in range(2 * MAX_VARIANTS):
        await rig.get("/", {"X-N": number})
    assert (await rig.get()).cache == "hit"


async def test_variants_that_were_once_busy_give_way_to_those_that_are_now(rig):
    rig.origin.answer = lambda request: reply(headers={"Vary": "X-N"})
    for number in [*range(MAX_VARIANTS)] * 3:
        await rig.get("/", {"X-N": number})
    answers = [await rig.get("/", {"X-N": name}) for name in "ababab"]
    assert [each.cache for each in answers[-2:]] == ["hit", "hit"]


@pytest.mark.parametrize(
    ("private_vary", "was_cached"), [("Accept", False), ("Accept", True), (None, True)]
)
async def test_a_variant_is_shared_while_another_is_private(rig, private_vary, was_cached):
    release = asyncio.Event()

    async def answer(request):
        if "html" in request["Accept"]:
            return reply("yours", {"Vary": private_vary}, cache="private")
        await release.wait()
        return reply("{}", {"Vary": "Accept", "ETag": '"1"'})

    rig.origin.answer = answer
    if was_cached:
        release.set()
        await rig.get("/", JSON)
        release.clear()
        rig.clock.advance(61)
    crowd = []
    for _ in range(3):
        for _ in range(2):
            await rig.get("/", HTML)
        crowd += [asyncio.ensure_future(rig.get("/", JSON)) for _ in range(5)]
        await until(lambda crowd=crowd: rig.waiting == len(crowd))
    release.set()
    assert {each.text for each in await asyncio.gather(*crowd)} == {"{}"}
    assert (await rig.get("/", JSON)).cache == "hit"
    assert sum("json" in each["Accept"] for each in rig.origin.seen) == 1 + was_cached


async def test_visitors_with_a_private_variant_each_do_not_wait_for_each_other(rig):
    private = reply(headers={"Vary": "X-User"}, cache="private")
    rig.origin.answer = lambda request: private
    for user in range(10):
        await rig.get("/", {"X-User": user})

    async def together(request):
        await until(lambda: len(rig.origin.seen) == 13)
        return private

    rig.origin.answer = together
    await asyncio.gather(*(rig.get("/", {"X-User": user}) for user in "abc"))


async def test_the_slices_of_a_variant_are_stored_while_another_is_private(rig):
    def answer(request):
        first, last = map(int, request["Range"][6:].split("-"))
        fields = {"Vary": "Accept", "ETag": '"1"', "Content-Range": f"bytes {first}-{last}/9999999"}
        cache = "private" if "html" in request["Accept"] else "max-age=60"
        return reply(bytes(last + 1 - first), fields, 206, cache)

    rig.origin.answer = answer
    answers = [await rig.get("/", each | {"Range": "bytes=0-9"}) for each in (HTML, JSON, JSON)]
    assert answers[-1].cache == "hit"
