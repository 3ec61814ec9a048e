"""Messages pass through whole and unchanged."""

import asyncio
import gzip
import hashlib
import ssl
import subprocess

import aiohttp
import pytest
import trustme
from aiohttp import web

from proxy.limits import Limits
from tests.support.http import Origin, chunk, chunked_head, read_body, reply, request, until
from tests.support.needs import program
from tests.support.processes import free_port


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "GET"])
async def test_every_method_passes_with_its_body(rig, method):
    rig.origin.answer = lambda request: reply(request.body[::-1])
    for body in (b"\x00\xffone", b"two"):
        assert (await rig.get("/", method=method, body=body)).body == body[::-1]
    assert [request.method for request in rig.origin.seen] == [method] * 2


@pytest.mark.parametrize(
    "target", ["/a%2Fb%zz/../c?x=%41&y=[1]|", "//other.test/x", "/a//b?", "/metrics"]
)
async def test_targets_are_untouched(rig, target):
    await rig.get(target)
    assert rig.origin.seen[0].target == target


async def test_an_absolute_target_does_not_choose_the_host(rig):
    await rig.get("http://other.test/x?y")
    assert (rig.origin.seen[0].target, rig.origin.seen[0]["Host"]) == (
        "/x?y",
        f"localhost:{rig.origin.port}",
    )


async def test_nothing_is_added_but_the_proxys_own_fields_and_hop_by_hop_ones_go(rig):
    hops = {"Connection": "X-Hop", "X-Hop": "1", "Keep-Alive": "timeout=5", "TE": "trailers"}
    packed = gzip.compress(b"text")
    rig.origin.answer = lambda request: reply(
        packed, {"Content-Encoding": "gzip", "X-Raw": "caf\xe9", **hops}
    )
    sent = {"X-Raw": "\xff\xfe", "Via": "1.1 first", "X-Forwarded-For": "192.0.2.1", **hops}
    for answer in (await rig.get("/", sent), await rig.get()):
        assert (answer.body, answer["X-Raw"], answer["Via"]) == (
            packed,
            "caf\xe9",
            "1.1 parsicache",
        )
        assert not any(answer[name] for name in (*hops, "Content-Type", "Server"))
    assert rig.origin.seen[0].lines[1:] == [
        ("X-Raw", "\xff\xfe"),
        ("Via", "1.1 first, 1.1 parsicache"),
        ("X-Forwarded-For", "192.0.2.1, 127.0.0.1"),
        ("X-Forwarded-Proto", "http"),
    ]


async def test_redirects_are_not_followed_and_do_not_lead_around_the_proxy(start, origin):
    rig = await start(origin_url=f"http://localhost:{origin.port}/base")
    for given, shown in [
        (f"http://localhost:{origin.port}/base/dir/", "/dir/"),
        ("http://other.test/base/x", "http://other.test/base/x"),
        (f"http://localhost:{origin.port}/base//evil.test", "/.//evil.test"),
    ]:
        origin.answer = lambda request, to=given: reply("", {"Location": to}, 302, None)
        assert (await rig.get("/dir"))["Location"] == shown
    assert [request.target for request in origin.seen] == ["/base/dir"] * 3


@pytest.mark.parametrize(
    "start_of_body",
    [reply(b"x" * 1000)[:-500], chunked_head() + chunk(b"x")],
    ids=["length", "chunked"],
)
@pytest.mark.parametrize("version", ["1.1", "1.0"])
async def test_a_cut_body_reaches_the_client_broken_and_is_not_stored(
    each_store, start_of_body, version
):
    rig = each_store
    rig.origin.answer = lambda request: start_of_body
    client = (await rig.connect()).send(request(version=version))
    head = await client.head()
    rig.origin.seen[0].writer.close()
    assert not (await read_body(client.reader, head, to_close=True)).whole
    assert not rig.proxy.catalog.table.entries
    assert rig.proxy.buffers.used == 0


@pytest.mark.parametrize("cache", ["no-store", "max-age=60"])
async def test_an_event_reaches_the_client_while_the_origin_holds_the_connection(rig, cache):
    rig.origin.answer = lambda request: chunked_head(cache) + chunk(b"data: 1\n\n")
    client = (await rig.connect()).send(request())
    await asyncio.wait_for(client.reader.readuntil(b"data: 1\n\n"), 5)
    client.leave()
    await until(lambda: not rig.origin.connections)


@pytest.mark.parametrize("declared", [True, False])
async def test_a_large_body_is_whole_not_stored_and_held_back_by_a_slow_reader(
    start, store_url, declared
):
    rig = await start(store=store_url, limits=Limits(max_object_size=2**21))
    piece, pieces, sent = bytes(range(256)) * 256, 640, 0

    async def stream(request):
        nonlocal sent
        head = reply(b"", {"Content-Length": len(piece) * pieces}) if declared else chunked_head()
        request.writer.write(head)
        while sent < pieces:
            request.writer.write(piece if declared else chunk(piece))
            await request.writer.drain()
            sent += 1
        return b"" if declared else chunk(b"")

    rig.origin.answer = stream
    client = (await rig.connect()).send(request(version="1.0"))
    await client.head()
    stalled = -1
    while stalled != sent:
        stalled = sent
        await asyncio.sleep(0.15)
    assert sent < pieces * 0.6  # The rest is in the kernel's buffers.
    digest = hashlib.sha256(await client.reader.read()).digest()
    assert digest == hashlib.sha256(piece * pieces).digest()
    assert (rig.proxy.counters.bypasses["too-large"], len(rig.proxy.catalog.table.entries)) == (
        1,
        0,
    )


async def test_a_chunked_upload_passes_after_100_continue(rig):
    rig.origin.answer = lambda request: reply(str(len(request.body)))
    headers = {"Transfer-Encoding": "chunked", "Expect": "100-continue"}
    client = (await rig.connect()).send(request("/", headers, "PUT"))
    assert (await client.response()).status == 100
    client.send(chunk(b"x" * 700_000) * 3 + b"0\r\nX-Trailer: 1\r\n\r\n" + request("/next"))
    assert [(await client.response()).text for _ in range(2)] == ["2100000", "0"]
    assert rig.origin.seen[1]["X-Trailer"] is None


async def test_an_early_answer_to_an_upload_reaches_the_client(start):
    async def refuse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(reply("too much", status=413, cache=None))
        await reader.read()

    async with await asyncio.start_server(refuse, "127.0.0.1", port := free_port()):
        rig = await start(origin_url=f"http://127.0.0.1:{port}")
        answer = (
            await (await rig.connect())
            .send(request("/", {"Content-Length": 10**9}, "PUT") + b"x")
            .response()
        )
    assert (answer.status, answer["Connection"]) == (413, "close")


async def test_early_hints_are_passed_on_and_not_stored(rig):
    rig.origin.answer = lambda request: b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + reply()
    client = (await rig.connect()).send(request() * 2)
    answers = [await client.response() for _ in range(3)]
    assert [(a.status, a["Link"]) for a in answers] == [(103, "</a>"), (200, None), (200, None)]


async def test_a_declined_upgrade_keeps_its_body_and_its_connection(rig):
    rig.origin.answer = lambda request: reply(request.body)
    upgrade = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "x"}
    client = (await rig.connect()).send(
        request("/a", upgrade, "POST", b"sent") + request("/b", upgrade) + request("/c")
    )
    assert [(await client.response()).body for _ in range(3)] == [b"sent", b"", b""]
    assert rig.origin.seen[0]["Upgrade"] is None


async def test_bytes_after_a_response_never_answer_the_next_request(rig):
    rig.origin.answer = lambda request: reply(request.target) + reply("smuggled")
    assert [(await rig.get(target)).text for target in ("/a", "/b")] == ["/a", "/b"]


@pytest.mark.parametrize(("method", "attempts", "status"), [("GET", 2, 200), ("DELETE", 1, 502)])
async def test_only_a_safe_request_is_repeated_when_an_idle_connection_closes(
    rig, method, attempts, status
):
    await rig.get("/first")
    rig.origin.answer = lambda request: None if len(rig.origin.seen) == 2 else reply()
    assert (await rig.get("/second", method=method)).status == status
    assert len(rig.origin.seen) == 1 + attempts


async def test_a_body_that_ends_with_its_connection_is_whole(rig):
    def answer(request):
        request.writer.write(reply("all of it", {"Content-Length": None}))

    rig.origin.answer = answer
    assert [(await rig.get()).text for _ in range(2)] == ["all of it"] * 2
    assert len(rig.origin.seen) == 1


async def test_a_client_that_half_closes_gets_its_answer(rig):
    client = (await rig.connect()).send(request())
    client.writer.write_eof()
    assert (await client.response()).body == b"body"


async def test_websockets_pass_through(start):
    async def echo(request):
        socket = web.WebSocketResponse(max_msg_size=0)
        await socket.prepare(request)
        await socket.send_str("hello")
        async for message in socket:
            await socket.send_bytes(message.data[::-1])
        return socket

    runner = web.ServerRunner(web.Server(echo))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port := free_port()).start()
    rig = await start(origin_url=f"http://127.0.0.1:{port}")
    async with (
        aiohttp.ClientSession() as session,
        session.ws_connect(f"http://127.0.0.1:{rig.port}/") as socket,
    ):
        assert await socket.receive_str() == "hello"
        for data in (b"ab", b"xy" * 1_000_000):
            await socket.send_bytes(data)
            assert await socket.receive_bytes() == data[::-1]
    await until(lambda: not rig.proxy.server.connections and not runner.server.connections)
    await runner.cleanup()


@pytest.mark.parametrize(
    ("name", "trusted", "status"),
    [("localhost", True, 200), ("localhost", False, 502), ("other.test", True, 502)],
)
async def test_https_origins_are_verified(start, tmp_path, name, trusted, status):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(name).configure_cert(context)
    authority.cert_pem.write_to_path(ca := str(tmp_path / "ca.pem"))
    secure = await Origin().start(context)
    rig = await start(
        origin_url=f"https://localhost:{secure.port}", origin_ca=ca if trusted else None
    )
    answer = await rig.get()
    secure.stop()
    assert (answer.status, "origin-tls" in answer.cache) == (status, status == 502)


@pytest.mark.parametrize("extensions", ["", "-addext keyUsage=critical,keyCertSign"])
async def test_a_certificate_that_python_3_13_refuses_is_explained(
    start, tmp_path, monkeypatch, caplog, extensions
):
    def strict_context(*arguments, make=ssl.create_default_context, **options):
        context = make(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # The default since Python 3.13.
        return context

    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for arguments in (
        f"{new} -subj /CN=authority -keyout ca.key -out ca.pem {extensions}",
        f"{new} -subj /CN=localhost -keyout site.key -out site.pem -CA ca.pem -CAkey ca.key "
        "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE",
    ):
        command = [program("openssl"), *arguments.split()]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tmp_path / "site.pem", tmp_path / "site.key")
    secure = await Origin().start(context)
    monkeypatch.setattr(ssl, "create_default_context", strict_context)
    rig = await start(origin_url=f"https://localhost:{secure.port}", origin_ca=f"{tmp_path}/ca.pem")
    answer = await rig.get()
    secure.stop()
    expected = (200, False) if extensions else (502, True)
    assert (answer.status, "Since 3.13, Python refuses" in caplog.text) == expected


@pytest.mark.parametrize("cache", ["no-store", "max-age=60"])
@pytest.mark.parametrize("body", [b"", b"at once"])
async def test_a_chunked_body_that_comes_with_its_head_is_framed_for_the_client(rig, cache, body):
    rig.origin.answer = lambda request: chunked_head(cache) + chunk(body) * bool(body) + chunk(b"")
    client = (await rig.connect()).send(request() * 2)
    assert [(await client.response()).body for _ in range(2)] == [body] * 2
