"""A first request that is answered from the bare socket, and reads that are dealt with together."""

import asyncio
import resource
import socket

import pytest

from tests.support.http import reply, request, until


async def sent_before_accepted(rig, data, receive_buffer=None):
    """The event loop does not run between connecting and sending, so the first read has it all."""
    link = socket.socket()
    if receive_buffer:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
    link.connect(("127.0.0.1", rig.port))
    link.sendall(data)
    return await asyncio.open_connection(sock=link)


@pytest.mark.parametrize("size", [10, 60_000, 900_000])
@pytest.mark.parametrize("ending", ["close", "keep-alive"])
async def test_a_first_request_that_is_a_hit_gets_all_of_its_body(rig, size, ending):
    rig.origin.answer = lambda _: reply(b"x" * size)
    await rig.get("/")
    reader, writer = await sent_before_accepted(rig, request("/", {"Connection": ending}), 1024)
    assert b"; hit" in await reader.readuntil(b"\r\n\r\n")
    assert await reader.readexactly(size) == b"x" * size
    if ending == "keep-alive":
        writer.write(request("/", {"Connection": "close"}))
    assert (await reader.read()).count(b"HTTP/1.1 200") == (ending == "keep-alive")
    assert rig.proxy.counters.requests["hit"] == 1 + (ending == "keep-alive")
    writer.close()


@pytest.mark.parametrize("cut", [5, 30, None])
async def test_what_was_read_from_the_bare_socket_is_not_lost(rig, cut):
    data = request("/a") + request("/b", {"Connection": "close"})
    reader, writer = await sent_before_accepted(rig, data[:cut])
    await until(lambda: rig.proxy.server.connections or rig.origin.seen)
    writer.write(data[len(data[:cut]) :])
    assert (await reader.read()).count(b"HTTP/1.1 200") == 2
    writer.close()


async def test_requests_of_many_clients_that_end_their_input_at_once_are_all_answered(rig):
    await rig.get("/0")
    clients = [await rig.connect() for _ in range(20)]
    await until(lambda: len(rig.proxy.server.connections) >= 20)
    for number, client in enumerate(clients):
        client.send(request(f"/{number % 3}")).writer.write_eof()
    assert [(await client.reader.read())[:12] for client in clients] == [b"HTTP/1.1 200"] * 20


async def test_it_accepts_again_once_there_are_descriptors(rig, caplog):
    await rig.get("/")
    await until(lambda: not rig.proxy.server.connections)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with socket.create_connection(("127.0.0.1", rig.port)):
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
        try:
            await until(lambda: "cannot accept connections" in caplog.text)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert (await rig.get("/")).cache == "hit"
