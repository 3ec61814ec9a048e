import asyncio
import gzip
import random
import threading

import pytest

from proxy.pipeline.fetching.compressing import Compressor
from tests.support.http import chunk, chunked_head, reply, request, until

ON = "[defaults]\ncompress = true"
GZIP = {"Accept-Encoding": "gzip, br"}
HTML = {"Content-Type": "text/html; charset=utf-8", "ETag": '"1"'}


def text(size):
    """It shrinks to about half."""
    return random.Random(size).randbytes(size // 2).hex().encode()


def serving(body, fields=HTML, cache="max-age=60", chunked=False):
    def answer(request):
        if request["If-None-Match"] == fields.get("ETag", ""):
            return reply(b"", {"ETag": fields["ETag"]}, 304, cache)
        if not chunked:
            return reply(body, fields, cache=cache)
        framing = {"Content-Length": None, "Transfer-Encoding": "chunked"}
        return reply(b"", fields | framing, cache=cache) + chunk(body) + chunk(b"")

    return answer


@pytest.mark.parametrize("size", [2000, 150_000, 1_500_000])
@pytest.mark.parametrize(("chunked", "first"), [(False, GZIP), (False, {}), (True, {})])
async def test_one_compressed_entry_serves_every_client(
    configured, store_url, size, chunked, first
):
    rig, body = await configured(ON, "--store", store_url, "--store-timeout", "5s"), text(size)
    rig.origin.answer = serving(body, HTML | {"Vary": "Accept-Encoding"}, chunked=chunked)
    miss = await rig.get("/", first)
    assert (gzip.decompress(miss.body) if first else miss.body) == body

    packed, plain = await rig.get("/", GZIP), await rig.get("/", {"Accept-Encoding": "gzip;q=0"})
    assert (gzip.decompress(packed.body), packed["Content-Encoding"]) == (body, "gzip")
    assert (plain.body, plain["Content-Encoding"]) == (body, None)
    for hit in (packed, plain):
        assert (hit.cache, hit["ETag"], hit["Vary"]) == ("hit", 'W/"1"', "Accept-Encoding")
    assert rig.proxy.catalog.table.body_bytes == len(packed.body) < 0.7 * size
    assert (await rig.get("/", method="HEAD"))["Content-Length"] == str(size)
    assert (await rig.get("/", {"If-None-Match": 'W/"1"'})).status == 304

    for span in (range(5, 1005), range(size - 700, size)):
        part = await rig.get("/", GZIP | {"Range": f"bytes={span[0]}-{span[-1]}"})
        assert (part.status, part["Content-Encoding"]) == (206, None)
        assert part.body == body[span.start : span.stop]
        assert part["Content-Range"].endswith(f"/{size}")

    for fields, decode in ((GZIP, gzip.decompress), ({}, bytes)):
        rig.clock.advance(61)
        confirmed = await rig.get("/", fields)
        assert confirmed.cache == "fwd=stale; fwd-status=304; stored"
        assert decode(confirmed.body) == body
    assert len(rig.origin.seen) == 3


@pytest.mark.parametrize(
    ("fields", "cache", "asked"),
    [
        (HTML, "max-age=60, no-transform", {}),
        (HTML, "private", {}),
        (HTML, "no-cache", {"Cookie": "user=1"}),
        (HTML | {"Set-Cookie": "a=1"}, "max-age=60", {}),
        (HTML | {"Content-Encoding": "br"}, "max-age=60", {}),
        (HTML | {"Content-Type": "text/event-stream"}, "max-age=60", {}),
        (HTML | {"Content-Type": "image/png"}, "max-age=60", {}),
        (HTML, "max-age=60", {"Range": "bytes=0-"}),
    ],
)
async def test_what_is_never_compressed(configured, fields, cache, asked):
    rig = await configured(ON)
    rig.origin.answer = serving(text(2000), fields, cache)
    for _ in range(2):
        answer = await rig.get("/", GZIP | asked)
        assert (answer.body, answer["ETag"]) == (text(2000), '"1"')


async def test_a_body_that_would_grow_stays_plain(configured):
    rig = await configured(ON)
    rig.origin.answer = serving(b"ok")
    assert [(await rig.get("/", GZIP)).body for _ in range(2)] == [b"ok"] * 2


async def test_a_304_that_forbids_storing_still_gives_each_client_its_form(configured):
    rig = await configured(ON)
    for fields, decode in ((GZIP, gzip.decompress), ({}, bytes)):
        rig.origin.answer = serving(text(2000))
        await rig.get()
        rig.clock.advance(61)
        rig.origin.answer = serving(b"", cache="no-store")
        answer = await rig.get("/", fields)
        assert decode(answer.body) == text(2000)
        assert bool(answer["Content-Encoding"]) == bool(fields)


async def test_waiters_share_one_fetch_and_get_its_parts_as_they_come(configured):
    rig, go = await configured(ON), asyncio.Event()

    async def answer(request):
        head = chunked_head().replace(b"\r\n", b"\r\nContent-Type: text/html\r\n", 1)
        request.writer.write(head + chunk(b"<head>"))
        await go.wait()
        return chunk(text(900_000)) + chunk(b"")

    rig.origin.answer = answer
    leader = (await rig.connect()).send(request())
    await asyncio.wait_for(leader.reader.readuntil(b"<head>"), 5)
    leader.leave()
    waiters = [asyncio.create_task(rig.get("/", fields)) for fields in (GZIP, {})]
    await until(lambda: len(rig.proxy.server.connections) == 2 == rig.waiting)
    go.set()
    packed, plain = await asyncio.gather(*waiters)
    assert gzip.decompress(packed.body) == plain.body == b"<head>" + text(900_000)
    assert len(rig.origin.seen) == 1


async def test_a_cut_body_is_cut_for_the_client_and_not_stored(configured):
    rig = await configured(ON)
    rig.origin.answer = lambda request: request.writer.write(reply(text(900_000), HTML)[:-10])
    assert [(await rig.get("/", fields)).whole for fields in (GZIP, {})] == [False, False]
    assert not rig.proxy.catalog.table.body_bytes


async def test_a_large_body_is_compressed_off_the_event_loop(configured, monkeypatch):
    rig, on_the_loop, compress = await configured(ON), [], Compressor._compressed

    def watched(self, piece):
        on_the_loop.append(len(piece) * (threading.current_thread() is threading.main_thread()))
        return compress(self, piece)

    monkeypatch.setattr(Compressor, "_compressed", watched)
    rig.origin.answer = serving(text(3_000_000))
    assert gzip.decompress((await rig.get("/", GZIP)).body) == text(3_000_000)
    assert max(on_the_loop) <= 16 * 1024


async def test_a_compressed_entry_outlives_a_restart_and_new_rules(configured, tmp_path, origin):
    origin.answer, flags = serving(text(2000)), ("--store", f"disk://{tmp_path}/store")
    await (rig := await configured(ON, *flags)).get()
    await rig.stop()
    rig = await configured(ON + '\nstale_if_error = "1h"', *flags)
    await until(lambda: not rig.proxy.store.taking_stock)
    assert (await rig.get()).body == gzip.decompress((await rig.get("/", GZIP)).body) == text(2000)
    assert len(origin.seen) == 1


async def test_a_304_that_forbids_transforming_has_the_plain_body_fetched(configured):
    rig = await configured(ON)
    rig.origin.answer = serving(text(2000))
    await rig.get()
    rig.clock.advance(61)
    rig.origin.answer = serving(text(2000), cache="max-age=60, no-transform")
    assert (await rig.get("/", GZIP)).body == text(2000)


async def test_a_body_that_turns_out_too_long_to_decompress_is_not_stored(configured, monkeypatch):
    monkeypatch.setattr("proxy.pipeline.fetching.fetch.MAX_COMPRESSED", 10**6)
    rig = await configured(ON)
    rig.origin.answer = serving(b"a" * 2 * 10**6, chunked=True)
    assert (await rig.get()).body == b"a" * 2 * 10**6
    assert not rig.proxy.catalog.table.body_bytes
