"""What a client sees when a response cannot go on, or comes early, with TLS and without."""

import asyncio
import socket
import ssl

import pytest
import trustme

from tests.support.files import MIB, content
from tests.support.http import chunk, chunked_head, reply, request, until


@pytest.fixture(params=["plain", "tls"])
def served(request, configured, tmp_path):
    """Starts a proxy. Its `dial` gives a blocking socket, which tells a reset from an end."""

    async def start(text=""):
        authority, trust = trustme.CA(), ssl.create_default_context()
        authority.configure_trust(trust)
        pem = authority.issue_cert("localhost").private_key_and_cert_chain_pem
        pem.write_to_path(tmp_path / "site.pem")
        secure = request.param == "tls"
        rig = await configured(text, *["--tls-cert", tmp_path / "site.pem"] * secure)

        def dial():
            link = socket.create_connection(("127.0.0.1", rig.port), timeout=20)
            if not secure:
                return link
            return trust.wrap_socket(link, server_hostname="localhost", suppress_ragged_eofs=False)

        rig.dial = lambda: asyncio.to_thread(dial)
        return rig

    return start


def read_to_end(link):
    with link, link.makefile("rb") as file:
        return file.read()


@pytest.mark.parametrize("cause", ["origin", "client is slow", "stop", "shed", "bug"])
async def test_a_download_that_is_given_up_looks_broken_to_http_1_0(served, origin, cause, caplog):
    rig = await served('drain_timeout = "0s"\n' + 'client_timeout = "0.3s"' * ("slow" in cause))
    size = 30 * MIB if "slow" in cause else 1000
    origin.answer = lambda request: chunked_head("no-store") + chunk(bytes(size))
    link = await rig.dial()
    link.sendall(request(version="1.0"))
    await asyncio.to_thread(link.recv, 10)
    (connection,) = rig.proxy.server.connections
    if cause == "origin":
        origin.stop()
    elif cause == "stop":
        await rig.stop()
    elif cause == "shed":
        connection.shed()
    elif cause == "bug":
        connection.write = None
        origin.seen[0].writer.write(chunk(b"more"))
    await until(lambda: not rig.proxy.server.connections)
    caplog.clear()
    with pytest.raises((ConnectionResetError, ssl.SSLEOFError)):
        await asyncio.to_thread(read_to_end, link)


@pytest.mark.parametrize("version", ["1.0", "1.1"])
async def test_a_whole_download_ends_in_order_however_slowly_it_is_read(served, origin, version):
    rig, body = await served(), content("whole", 1, 9 * MIB)
    framed = chunked_head("no-store") + chunk(body) + chunk(b"")
    origin.answer = lambda request: framed if version == "1.0" else reply(body)
    link = await rig.dial()
    link.sendall(request("/", {"Connection": "close"}, version=version))
    await until(lambda: rig.proxy.backlog.stalled)
    assert (await asyncio.to_thread(read_to_end, link)).endswith(b"\r\n\r\n" + body)


async def test_an_early_answer_reaches_a_client_that_is_still_uploading(
    served, origin, monkeypatch
):
    monkeypatch.setattr("proxy.server.connection.LINGER", 0.25)
    rig = await served()
    origin.stop()
    link = await rig.dial()
    link.sendall(request("/", {"Content-Length": 10**9}, "PUT"))
    await until(lambda: rig.proxy.counters.requests["error"])
    (connection,) = rig.proxy.server.connections
    while connection._lingered < 1:  # Several times as long as a quiet client is waited for.
        link.sendall(bytes(1000))
        await asyncio.sleep(0.01)
    assert (await asyncio.to_thread(read_to_end, link)).startswith(b"HTTP/1.1 502")


async def test_pipelined_requests_before_a_half_close_are_all_answered(rig):
    await rig.get()
    client = (await rig.connect()).send(request() * 3000)
    client.writer.write_eof()
    assert (await client.reader.read()).count(b"HTTP/1.1 200") == 3000


async def test_a_hit_goes_out_whole_after_a_bare_half_close(served, origin):
    rig, body = await served(), content("hit", 1, MIB)
    origin.answer = lambda request: reply(body)
    first = await rig.dial()
    first.sendall(request("/", {"Connection": "close"}))
    await asyncio.to_thread(read_to_end, first)
    await until(lambda: not rig.proxy.server.connections)
    link, received = await rig.dial(), b""
    await until(lambda: rig.proxy.server.connections)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    (connection,) = rig.proxy.server.connections
    connection.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)
    link.sendall(request())
    socket.socket.shutdown(link, socket.SHUT_WR)
    await until(connection.transport.is_closing)
    with link:
        while not received.endswith(body):
            received += (piece := await asyncio.to_thread(link.recv, MIB))
            assert piece
