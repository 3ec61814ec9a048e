"""Ranges and conditions that miss, and the slices that large objects are cached in."""

import asyncio
import random

import pytest

from proxy.limits import Limits
from tests.support.files import MIB, File, content
from tests.support.http import reply, request, until

SIZE = 5 * MIB + 1234
OFFLINE = {"Cache-Control": "only-if-cached"}


async def part(rig, span, headers=None):
    return await rig.get("/", {"Range": f"bytes={span}"} | (headers or {}))


def held(rig):
    return sorted(entry.size for entry in rig.proxy.catalog.table.entries.values())


@pytest.mark.parametrize("size", [10, 300_000, MIB])
async def test_a_range_miss_stores_a_small_object_whole(each_store, origin, size):
    file = File(origin, size)
    answer = await part(each_store, "2-5")
    assert (answer.status, answer.body) == (206, file.body[2:6])
    assert answer["Content-Range"] == f"bytes 2-5/{size}"
    whole = await each_store.get()
    assert (whole.status, whole.cache, whole.body) == (200, "hit", file.body)
    assert (len(origin.seen), whole["Content-Range"]) == (1, None)


async def test_any_ranges_cost_one_copy_and_hit_the_second_time(each_store, origin):
    file, rng = File(origin, SIZE), random.Random(1)
    spans = {"-100": slice(-100, None), "1048570-1048580": slice(1048570, 1048581)}
    for _ in range(12):
        first = rng.randrange(SIZE)
        last = first + rng.choice([0, 99, MIB, 9 * MIB])
        spans |= {f"{first}-{last}": slice(first, last + 1), f"{first}-": slice(first, None)}
    for again in (False, True):
        for span, expected in spans.items():
            answer = await part(each_store, span)
            assert (answer.status, answer.body) == (206, file.body[expected])
            assert not again or answer.cache == "hit"
    whole = await each_store.get()
    assert (whole.status, whole.body, whole["Content-Length"]) == (200, file.body, str(SIZE))
    assert (await each_store.get(method="HEAD"))["Content-Length"] == str(SIZE)
    assert (await each_store.get("/", {"If-None-Match": '"1"'})).status == 304
    assert (await part(each_store, f"{SIZE}-")).status == 416
    assert (await part(each_store, "0-9", {"If-Range": '"0"'})).body == file.body
    assert (file.sent, held(each_store)) == (SIZE, [1234] + [MIB] * 5)
    await until(lambda: each_store.proxy.buffers.used == 0)


async def test_a_seek_fetches_only_its_slice(rig, origin):
    file = File(origin, 40 * MIB)
    assert (await part(rig, f"{30 * MIB + 5}-{30 * MIB + 9}")).body == file.body[30 * MIB + 5 :][:5]
    assert file.sent == MIB
    assert (await part(rig, "0-9", OFFLINE)).status == 504
    assert (await part(rig, f"{30 * MIB}-{30 * MIB}", OFFLINE)).status == 206


async def test_the_policy_evicts_slices_apart_so_an_object_may_exceed_the_capacity(start, origin):
    rig, file = await start(capacity="3MiB", policy="lru"), File(origin, SIZE)
    assert (await part(rig, "0-")).body == file.body
    assert sum(held(rig)) <= 3 * MIB
    assert (await part(rig, "-5")).cache == "hit"
    assert (await part(rig, "0-5")).cache == "fwd=uri-miss; stored"


async def test_clients_that_want_the_same_slices_share_their_fetches(each_store, origin):
    file = File(origin, SIZE)
    answers = await asyncio.gather(*(part(each_store, "0-") for _ in range(8)))
    assert all(answer.body == file.body for answer in answers)
    assert file.sent == SIZE


@pytest.mark.parametrize("span", ["0-3999999", None])
async def test_a_change_at_the_origin_shows_before_the_head_where_it_can(rig, origin, span):
    file = File(origin, SIZE)
    await part(rig, "0-9")
    file.version = 2
    answer = await (part(rig, span) if span else rig.get())
    assert (answer["ETag"], answer.body) == ('"2"', file.body[: 4_000_000 if span else None])


@pytest.mark.parametrize("new_size", [9 * MIB, 9 * MIB + 1, 2 * MIB, 5])
async def test_a_change_in_mid_response_cuts_it_and_the_next_is_whole(each_store, origin, new_size):
    file = File(origin, 9 * MIB)
    await part(each_store, f"0-{5 * MIB}")
    file.version, file.size = 2, new_size
    assert not (await part(each_store, "0-")).whole
    answer = await part(each_store, "0-")
    assert (answer["ETag"], answer.body) == ('"2"', file.body)


async def test_servers_that_disagree_end_up_serving_whole_objects(rig, origin):
    file = File(origin, SIZE)

    def alternating(request):
        file.version = 1 + len(origin.seen) % 2
        return file.answer(request)

    origin.answer = alternating
    answers = [await part(rig, "0-") for _ in range(3)]
    assert [answer.whole for answer in answers] == [False, False, True]
    assert answers[2].body == content("file", int(answers[2]["ETag"][1]), SIZE)


async def test_one_validation_renews_all_the_slices_of_a_response(each_store, origin):
    file = File(origin, SIZE)
    await part(each_store, "0-")
    each_store.clock.advance(61)
    origin.seen.clear()
    answer = await part(each_store, "0-")
    assert (answer.cache, answer.body) == ("fwd=stale; fwd-status=304; stored", file.body)
    assert (len(origin.seen), file.sent) == (1, SIZE)


@pytest.mark.parametrize("purge", ["url=/", "tag=t", "POST"])
async def test_a_purge_covers_every_slice(rig, origin, purge):
    File(origin, SIZE).headers = {"Surrogate-Key": "t"}
    await part(rig, "0-")
    await (rig.get(method="POST") if purge == "POST" else rig.purge(purge))
    assert not held(rig)
    assert not rig.proxy.catalog.table.sliced


async def test_slices_keep_their_variants_apart(rig, origin):
    file = File(origin, SIZE, validator='"same"')
    file.headers = {"Vary": "X-Cut"}

    def by_variant(request):
        file.version = int(request["X-Cut"])
        return file.answer(request)

    origin.answer = by_variant
    for cut in (1, 2, 1, 2):
        assert (await part(rig, "0-", {"X-Cut": cut})).body == content("file", cut, SIZE)
    assert file.sent == 2 * SIZE


@pytest.mark.parametrize("chunked", [False, True])
async def test_an_origin_that_ignores_ranges_sends_one_copy(each_store, origin, chunked):
    file = File(origin, SIZE, ranges=False)
    file.chunked = chunked
    for first in (3 * MIB, 5, 4 * MIB):
        answer = await part(each_store, f"{first}-{first + 9}")
        assert (answer.status, answer.body) == (206, file.body[first : first + 10])
    await until(lambda: held(each_store) == [SIZE])
    assert file.sent == SIZE


@pytest.mark.parametrize("validator", [None, 'W/"{}"'])
async def test_without_a_strong_validator_the_object_is_stored_whole(rig, origin, validator):
    file = File(origin, SIZE, validator)
    assert (await part(rig, "4000000-4000009")).body == file.body[4_000_000:4_000_010]
    await until(lambda: held(rig) == [SIZE])
    assert (await part(rig, "100-")).cache == "hit"


@pytest.mark.parametrize(("age", "slices"), [(5, True), (0, False)])
async def test_a_date_is_strong_only_once_its_second_is_over(rig, origin, age, slices):
    file = File(origin, SIZE, None)
    file.headers = {"Last-Modified": rig.clock.date(-age), "Date": rig.clock.date()}
    assert (await part(rig, "0-")).body == file.body
    assert (len(held(rig)) > 1) == slices


@pytest.mark.parametrize("why", ["private", "too large"])
async def test_what_cannot_be_stored_gets_the_clients_own_range(start, origin, why):
    rig = await start(limits=Limits(max_object_size=2 * MIB if why == "too large" else None))
    file = File(origin, SIZE, cache="private" if why == "private" else "max-age=60")
    assert (await part(rig, "5-9")).body == file.body[5:10]
    assert (await part(rig, "7-")).body == file.body[7:]
    assert [seen["Range"] for seen in origin.seen] == [f"bytes=0-{MIB - 1}", "bytes=7-"]
    assert not held(rig)


@pytest.mark.parametrize("where", ["bytes 0-3/*", "bytes 0-3/9", "bytes 2-9/99", "nonsense"])
async def test_an_odd_partial_response_is_never_stored(rig, origin, where):
    origin.answer = lambda request: reply("abcd", {"ETag": '"1"', "Content-Range": where}, 206)
    answer = await part(rig, "0-3")
    assert (answer.status, answer.body, held(rig)) == (206, b"abcd", [])


async def test_several_ranges_and_one_past_the_end_are_the_origins_to_answer(rig, origin):
    File(origin, 100)
    assert (await part(rig, f"{2 * MIB}-")).status == 416
    await rig.get("/other", {"Range": "bytes=0-1,5-6"})
    assert origin.seen[-1]["Range"] == "bytes=0-1,5-6"


async def test_a_range_during_a_fill_takes_what_has_come_and_does_not_wait_for_the_rest(
    each_store, origin
):
    file = File(origin, 12 * MIB)
    file.hold_after = 4 * MIB
    download = asyncio.ensure_future(each_store.get())
    await until(
        lambda: any(f.body.size > 3.9 * MIB for f in each_store.proxy.pipeline.coalescer.fetches)
    )
    early = await part(each_store, "100-199")
    assert (early.status, early.body, len(origin.seen)) == (206, file.body[100:200], 1)
    assert (await part(each_store, "-100")).body == file.body[-100:]
    file.go_on.set()
    assert (await download).body == file.body
    assert held(each_store) == [12 * MIB]


async def test_a_player_that_leaves_stops_the_fetching(rig, origin):
    file = File(origin, 60 * MIB)
    player = (await rig.connect()).send(request("/", {"Range": "bytes=0-"}))
    await player.head()
    player.leave()
    await until(lambda: not rig.proxy.server.connections and not rig.proxy.catalog.tickets.open)
    assert file.sent < 20 * MIB
    assert rig.proxy.buffers.used == 0


@pytest.mark.parametrize("size", [4, SIZE])
async def test_a_conditional_miss_fills_the_cache(each_store, origin, size):
    file = File(origin, size)
    assert (await each_store.get("/", {"If-None-Match": '"1"'})).status == 304
    assert origin.seen[0]["If-None-Match"] is None
    await until(lambda: held(each_store))
    answer = await each_store.get("/", {"If-None-Match": '"0"'})
    assert (answer.cache, answer.body, len(origin.seen)) == ("hit", file.body, 1)


async def test_conditions_reach_the_origin_once_a_url_has_proved_private(rig, origin):
    File(origin, 4, cache="private")
    statuses = [(await rig.get("/", {"If-None-Match": '"1"'})).status for _ in range(3)]
    assert statuses == [304] * 3
    assert [seen["If-None-Match"] for seen in origin.seen] == [None, None, '"1"']


@pytest.mark.parametrize(("status", "left"), [(429, 2), (503, 2), (404, 0)])
async def test_a_refused_slice_costs_the_others_only_if_the_object_is_gone(
    rig, origin, status, left
):
    File(origin, SIZE)
    await part(rig, f"0-{MIB}")
    origin.answer = lambda request: reply(status=status, cache=None)
    assert not (await part(rig, "0-")).whole
    assert len(held(rig)) == left
