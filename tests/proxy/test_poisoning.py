"""One request, or one careless response, never decides what other visitors get."""

import asyncio
import gzip

import pytest

from tests.support.files import MIB, File, content
from tests.support.http import chunk, chunked_head, reply, request, until

FRONT = 'trusted_proxies = ["127.0.0.1"]\npurge_from = ["127.0.0.1"]\n'
CHUNKED = {"Content-Length": None, "Transfer-Encoding": "chunked"}


@pytest.mark.parametrize(
    "fields",
    [
        {"X-Forwarded-For": "203.0.113.9", "Connection": "X-Forwarded-For"},
        {"X-Real-IP": "203.0.113.9", "Connection": "keep-alive, x-real-ip"},
        {"Forwarded": "for=203.0.113.9", "Connection": "close,Forwarded"},
        {"Forwarded": 'for=127.0.0.1;x=", for="203.0.113.9:80"'},
        {"X-Forwarded-For": "127.0.0.1, " * 100 + "203.0.113.9"},
    ],
)
async def test_a_visitor_cannot_pass_for_the_proxy_in_front(configured, origin, fields):
    rig = await configured(FRONT)
    assert (await rig.get("/", fields, "PURGE")).status == 403
    await rig.get("/", fields)
    assert origin.seen[0]["X-Real-IP"] == "203.0.113.9"


async def test_a_visitor_cannot_hide_the_scheme_or_the_host_that_it_came_by(configured, origin):
    rig = await configured(FRONT)
    told = {"X-Forwarded-Proto": '", https', "X-Forwarded-Host": '", a.test', "X-Forwarded-Port": 1}
    await rig.get("/", told | {"Connection": ", ".join(told)})
    assert [origin.seen[0][name] for name in told] == ["https", "a.test", "1"]


@pytest.mark.parametrize(
    "field",
    [{"Cache-Control": "private, max-age=60"}, {"Set-Cookie": "a=1"}, {"Vary": "*"}, {"Age": 600}],
)
async def test_an_origin_cannot_make_a_private_page_public_through_connection(rig, origin, field):
    lasting = {"Expires": rig.clock.date(60), "Connection": ", ".join(field)}
    origin.answer = lambda request: reply(headers=lasting | field)
    assert "hit" not in [(await rig.get()).cache for _ in range(2)]


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("X-Tenant", ["a", "a  ", "\ta\t"]),
        ("Accept-Language", ["de,en;q=0.5", "de, en;q=0.5", "DE ,, en ; q = 0.5 "]),
        ("Accept-Charset", ["utf-8,latin1", "utf-8, latin1"]),
        ("Accept-Encoding", ["gzip, br", "gzip,br", "GZIP ,br"]),
    ],
)
async def test_requests_that_share_a_variant_reach_the_origin_as_the_same_bytes(
    configured, name, spellings
):
    heads = []

    async def record(reader, writer):
        heads.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(reply(headers={"Vary": name, "Connection": "close"}))
        writer.close()

    async with await asyncio.start_server(record, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        rig = await configured('[defaults]\nencodings = "*"', "--origin", url)
        for spelling in spellings:
            await rig.purge("all=true")
            await rig.get("/", {name: spelling})
            assert (await rig.get("/", {name: spellings[0]})).cache == "hit"
    assert (len(heads), len(set(heads))) == (len(spellings), 1)


@pytest.mark.parametrize("target", ["/a#b", "/a#/../b?c", "http://site.test/a#b"])
@pytest.mark.parametrize("fields", [{}, {"Connection": "close"}])
async def test_a_fragment_reaches_neither_the_key_nor_the_origin(rig, origin, target, fields):
    client = await rig.connect()
    await client.send(request("/first")).response()
    await client.send(request(target, fields)).response()
    assert (origin.seen[1].target, (await rig.get("/a")).cache) == ("/a", "hit")


@pytest.mark.parametrize("target", ["/..#", "/.%2e#x", "/..%23", "/..%3f", "/..\xa0", "/a\\..\\"])
async def test_no_ending_hides_a_step_above_the_base_path(start, origin, target):
    rig = await start(origin_url=f"http://localhost:{origin.port}/public")
    assert ((await rig.get(target)).status, origin.seen) == (400, [])


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("way", ["reload", "restart"])
async def test_a_change_of_preserve_host_ends_the_pages_made_for_the_other_host(
    configured, origin, tmp_path, first, way
):
    def text(preserve):
        store = f'store = "disk://{tmp_path}/store"\n'
        return f"{FRONT}{store}[defaults]\npreserve_host = {str(preserve).lower()}"

    origin.answer = lambda request: reply(request["Host"])
    rig, visitor = await configured(text(first)), {"X-Forwarded-Host": "www.test"}
    for _ in range(2):
        assert ((await rig.get("/", visitor)).text == "www.test") == first
    if way == "reload":
        rig.reload(text(not first))
    else:
        await rig.stop()
        rig = await configured(text(not first))
    assert ((await rig.get("/", visitor)).text == "www.test") != first


@pytest.mark.parametrize("method", ["GET", "POST", "OPTIONS"])
@pytest.mark.parametrize("framing", [{}, CHUNKED])
async def test_a_connection_that_carried_a_body_carries_nothing_more(rig, origin, method, framing):
    body = chunk(b"unread") + chunk(b"") if framing else b"unread"
    await rig.get("/form", framing, method, body=body)
    await rig.get("/home")
    with_body, after = origin.seen
    assert (with_body["Connection"] == "close") == (method != "POST" or not framing)
    assert after.writer is not with_body.writer


@pytest.mark.parametrize(
    ("method", "answer", "reused"),
    [
        ("HEAD", reply(b"late"), False),
        ("HEAD", chunked_head(), False),
        ("HEAD", reply(b""), True),
        ("OPTIONS", reply(status=304, headers={"Content-Length": 4}), False),
        ("OPTIONS", reply(status=204, headers=CHUNKED), False),
        ("OPTIONS", reply(status=304), True),
        ("OPTIONS", chunked_head().replace(b"1.1", b"1.0") + chunk(b""), False),
    ],
)
async def test_a_connection_is_reused_only_if_no_body_can_follow(
    rig, origin, method, answer, reused
):
    origin.answer = lambda request: answer if request.target == "/" else reply()
    await rig.get(method=method)
    await rig.get("/next")
    assert (origin.seen[0].writer is origin.seen[1].writer) == reused


@pytest.mark.parametrize(
    "coding", ["gzip", "x-gzip", "br", "zstd", "br, chunked", "chunked;a=b", "chunked, identity"]
)
async def test_a_transfer_coding_that_is_not_undone_is_refused(rig, origin, coding):
    coded = reply(chunk(b"a") + chunk(b""), {"Content-Length": None, "Transfer-Encoding": coding})
    origin.answer = lambda request: request.writer.write(coded)
    assert (await rig.get()).status == 502


@pytest.mark.parametrize("size", [20_000, 600_000])
@pytest.mark.parametrize("fault", ["short", "long", "compressed", "200"])
async def test_a_part_that_is_not_what_its_range_says_is_never_stored(
    each_store, origin, size, fault
):
    rig, body = each_store, content("page", 1, size)

    async def answer(request):
        if not request["Range"]:
            return reply(body, {"ETag": '"1"'})
        fields = {"ETag": '"1"', "Content-Range": f"bytes 0-{size - 1}/{size}"}
        if fault == "200":
            return reply(body[:100], fields | {"Content-Range": f"bytes 0-99/{size}"})
        if fault == "compressed":
            fields["Content-Encoding"] = "gzip"
        sent = {"short": body[:-1], "compressed": gzip.compress(body)}.get(fault, body[::-1])
        request.writer.write(reply(b"", fields | CHUNKED, 206))
        await until(lambda: all(f.outcome for f in rig.proxy.pipeline.coalescer.fetches))
        if fault == "long":
            request.writer.write(chunk(sent))
            await until(lambda: not any(f._pipe.charge.size for f in fetches()))
            sent = b"more"
        return chunk(sent) + chunk(b"")

    def fetches():
        return rig.proxy.pipeline.coalescer.fetches

    origin.answer = answer
    await rig.get("/", {"Range": "bytes=0-", "Accept-Encoding": "gzip"})
    for _ in range(2):
        later = await rig.get("/", {"Accept-Encoding": "gzip"})
        assert (later.whole, later.body == body) == (True, True)


async def test_a_length_with_thousands_of_leading_zeros_is_that_length(rig, origin):
    origin.answer = lambda request: reply(bytes(MIB), {"Content-Length": f"{MIB:05000}"})
    answer = await rig.get("/", {"Content-Length": f"{2:05000}"}, "PUT", body=b"ab")
    assert (answer["Content-Length"], origin.seen[0]["Content-Length"]) == (str(MIB), "2")
    assert len((await rig.get()).body) == MIB


@pytest.mark.parametrize("ranges", [False, True])
@pytest.mark.parametrize("validator", ['"1"', 'W/"1"', None])
async def test_each_sharer_of_a_body_too_large_to_store_gets_all_of_it(
    configured, origin, validator, ranges
):
    rig, release = await configured('max_object_size = "3MiB"'), asyncio.Event()
    file = File(origin, 24 * MIB, validator, ranges)

    async def answer(request):
        await release.wait()
        if ranges and request["Range"]:
            return await file.answer(request)
        return reply(b"", CHUNKED | {"ETag": validator}) + chunk(file.body) + chunk(b"")

    origin.answer = answer
    slow, fast = (await rig.connect()).send(request()), asyncio.ensure_future(rig.get())
    await until(lambda: rig.waiting == 2)
    release.set()
    if validator == '"1"':  # It can be left behind, since it can ask for the rest.
        await fast
    assert [(await slow.response()).body == file.body, (await fast).body == file.body] == [True] * 2
    assert len(origin.seen) == (2 if validator == '"1"' else 1)


@pytest.mark.parametrize("status", [200, 203, 404])
@pytest.mark.parametrize("fields", [{"Range": "bytes=0-0"}, {"Request-Range": "bytes=0-0"}])
async def test_a_part_is_not_stored_as_the_whole_under_any_status(rig, origin, status, fields):
    origin.answer = lambda request: reply(b"w", {"Content-Range": "bytes 0-0/5"}, status)
    await rig.get("/", fields)
    origin.answer = lambda request: reply(b"whole")
    assert (await rig.get()).text == "whole"


async def test_a_body_that_is_in_chunks_twice_over_is_refused(rig, origin):
    head = chunked_head().replace(b"chunked", b"chunked, chunked")
    origin.answer = lambda request: head + chunk(chunk(b"page") + chunk(b"")) + chunk(b"")
    assert not (await rig.get()).whole
    assert not rig.proxy.catalog.table.entries
