"""Untidy messages that nginx and Varnish both accept, and origins that close abruptly."""

import asyncio
import contextlib
import socket
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.http.framing import Chunked
from proxy.http.heads import Malformed
from tests.support.http import chunk, chunked_head, read_body, reply, request

CHUNKED = request("/", {"Transfer-Encoding": "chunked"}, "POST")
REQUESTS = {
    "raw UTF-8": (request("/caf\xc3\xa9?q=\xc3\xa9"), "GET /caf\xc3\xa9?q=\xc3\xa9", b""),
    "bare LF": (request(method="PUT", body=b"ab").replace(b"\r", b""), "PUT /", b"ab"),
    "mixed endings": (b"GET / HTTP/1.1\r\nHost: a\n\n", "GET /", b""),
    "empty lines first": (b"\r\n\n" + request(), "GET /", b""),
    "two spaces": (b"GET  /  HTTP/1.1\r\nHost: a\r\n\r\n", "GET /", b""),
    "unregistered method": (request(method="VERSION-CONTROL"), "VERSION-CONTROL /", b""),
    "odd host": (request("/", {"Host": "\xc3\xa9.test"}), "GET /", b""),
    "space after a chunk's size": (CHUNKED + b"2 \r\nab\r\n0\r\n\r\n", "POST /", b"ab"),
    "chunks with LF": (CHUNKED + b"2\nab\n0\n\n", "POST /", b"ab"),
}
RESPONSES = {
    "bare LF": reply("ok").replace(b"\r", b""),
    "loose status line": reply("ok").replace(b"HTTP/1.1 200 ", b"http/1.2  200  "),
    "one length twice": reply("ok", {"content-length": 2}),
    "chunked twice": chunked_head().replace(b"chunked", b"chunked, chunked")
    + b"2\r\nok\r\n0\r\n\r\n",
    "loose chunks": chunked_head() + b"2 \nok\n0\n\n",
}


@pytest.mark.parametrize("case", REQUESTS)
@pytest.mark.parametrize("step", [1, 9999], ids=["byte by byte", "at once"])
async def test_an_untidy_request_reaches_the_origin_tidy(rig, case, step):
    (sent, line, body), client = REQUESTS[case], await rig.connect()
    for start in range(0, len(sent), step):
        client.send(sent[start : start + step])
        await asyncio.sleep(0.001)
    assert (await client.response()).status == 200
    assert [(seen.first_line, seen.body) for seen in rig.origin.seen] == [
        (f"{line} HTTP/1.1", body)
    ]


async def test_nothing_that_follows_a_head_with_mixed_endings_is_a_request(rig):
    client = (await rig.connect()).send(REQUESTS["mixed endings"][0] + request("/smuggled"))
    assert (await client.reader.read()).count(b"HTTP/1.1 ") == len(rig.origin.seen) == 1


@pytest.mark.parametrize("case", RESPONSES)
async def test_an_untidy_response_reaches_the_client_tidy(rig, case):
    rig.origin.answer = lambda request: RESPONSES[case]
    for _ in range(2):
        answer = await rig.get()
        assert (answer.first_line, answer.text) == ("HTTP/1.1 200 Whatever", "ok")
    assert answer.cache == "hit"


@given(st.lists(st.binary(min_size=1, max_size=40), max_size=5), st.integers(1, 60))
def test_chunks_decode_the_same_however_they_are_split(pieces, step):
    sent = b"".join(map(chunk, pieces)) + b"0;last\r\nTrailer: 1\r\n\r\nnext"
    decoder, body, rest, at = Chunked(), b"", None, 0
    while rest is None:
        piece, rest = decoder.feed(sent[at : at + step])
        body, at = body + piece, at + step
    assert (body, rest + sent[at:]) == (b"".join(pieces), b"next")


@pytest.mark.parametrize(
    "sent",
    [
        b"2;x\nab\r\n",
        b"2\r\nabc\r\n",
        b"2\r\nab\n",
        b"-2\r\n",
        b"0x2\r\n",
        b"f" * 17 + b"\r\n",
        b"0" * 5000,
    ],
)
def test_chunks_that_could_be_read_in_two_ways_are_refused(sent):
    with pytest.raises(Malformed):
        Chunked().feed(sent)


@pytest.fixture
def blunt_origin(start, secure_origin):
    """An origin in threads, with a plain socket for `serve`, so that it can close as it likes."""

    async def started(serve, scheme):
        def handle(link):
            with contextlib.suppress(OSError):
                # Otherwise its answer may wait behind TLS's tickets, and be lost in its own close.
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                link = secure_origin.tls.wrap_socket(link, True) if scheme == "https" else link
                with link:
                    link.recv(4096)
                    serve(link)

        def accept():
            with contextlib.suppress(OSError):
                while True:
                    threading.Thread(
                        target=handle, args=(listener.accept()[0],), daemon=True
                    ).start()

        threading.Thread(target=accept, daemon=True).start()
        url = f"{scheme}://localhost:{listener.getsockname()[1]}"
        return await start(origin_url=url, origin_ca=secure_origin.ca)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield started
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_an_origin_that_refuses_an_upload_and_closes_is_heard(blunt_origin, scheme):
    rig = await blunt_origin(lambda link: link.sendall(reply("no", status=413, cache=None)), scheme)
    for _ in range(15):
        assert (await rig.get("/", method="PUT", body=b"u" * 3_000_000)).status == 413


async def test_a_connection_is_not_reused_after_a_refused_upload(rig, origin):
    origin.answer = lambda request: reply(status=413, cache=None)
    for _ in range(2):
        await rig.get("/", method="PUT", body=b"small")
    assert origin.seen[0].writer is not origin.seen[1].writer


@pytest.mark.parametrize("framing", ["length", "chunked", "close"])
async def test_a_slow_client_gets_the_tail_of_an_https_body(blunt_origin, framing):
    body = bytes(range(256)) * 40_000
    whole = {
        "length": reply(body, cache="no-store"),
        "chunked": chunked_head("no-store") + chunk(body) + chunk(b""),
        "close": reply(body, {"Content-Length": None}, cache="no-store"),
    }[framing]
    rig = await blunt_origin(
        lambda link: (link.sendall(whole), link.settimeout(0), link.unwrap()), "https"
    )
    client = (await rig.connect()).send(request(version="1.0"))
    await client.head()
    received = bytearray()
    while piece := await client.reader.read(2**17):
        received += piece
        await asyncio.sleep(0.002)
    assert received == body


async def test_a_tls_body_that_ends_without_close_notify_is_cut(blunt_origin):
    rig = await blunt_origin(
        lambda link: link.sendall(reply("half", {"Content-Length": None})), "https"
    )
    client = (await rig.connect()).send(request())
    assert not (await read_body(client.reader, await client.head(), to_close=True)).whole
    assert not rig.proxy.catalog.table.entries
