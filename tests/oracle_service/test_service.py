"""The client against the real service, and each against a misbehaving other side."""

import contextlib

import aiohttp
import pytest
from aiohttp import web

from oracle_service import model_thread, wire
from oracle_service.breaker import SILENCES_TO_OPEN
from tests.support.http import until
from tests.support.processes import free_port
from tests.support.rig import ask, connected, feed, running_oracle, scripted_oracle
from tests.support.runs import Future


async def test_a_query_sees_every_access_before_it_and_replicas_stay_apart():
    async with (
        running_oracle() as oracle,
        connected(oracle.url) as a,
        connected(oracle.url, "b") as b,
    ):
        feed(a, [1, 2, 1])
        feed(b, [1, 1])
        assert await ask(a, [1]) == [1]
        assert await ask(b, [1]) == [0]
        assert (await a.stats())["optimal_misses"] == 2
        assert (await b.stats())["optimal_misses"] == 1


async def test_accesses_travel_on_a_timer_without_a_query():
    async with running_oracle() as oracle, connected(oracle.url) as client:
        feed(client, [1, 2, 3])
        await until(lambda: oracle.sessions["a"].scoreboard.optimal_misses == 3)


async def test_either_side_can_restart():
    port = free_port()
    async with connected(f"http://127.0.0.1:{port}") as client:
        assert await ask(client, [1]) == ()
        assert client.calls.outcomes["skipped"] == 1
        for is_first in (True, False):
            async with running_oracle(port=port):
                await until(lambda: client.available)
                feed(client, [1, 2])
                assert len(await ask(client, [1])) == 1
                assert (await client.stats())["comparable"] == is_first
            await until(lambda: not client.available)
    async with running_oracle() as oracle:
        for _ in range(2):
            async with connected(oracle.url) as client:
                feed(client, [1])
                await client.flush()
                assert (await client.stats())["optimal_misses"] == 1


async def test_the_queue_is_bounded_and_drops_are_counted():
    async with connected(f"http://127.0.0.1:{free_port()}") as client:
        feed(client, list(range(wire.MAX_BATCH + 10)))
        await until(lambda: client.feed.dropped == 10)
        assert len(client.feed.keys) == wire.MAX_BATCH
        assert client.feed.accesses == wire.MAX_BATCH + 10


async def test_two_live_proxies_cannot_share_a_name(caplog):
    async with running_oracle() as oracle, connected(oracle.url) as a, connected(oracle.url) as b:
        assert (a.available, b.available) == (True, False)
    assert "give each its own --name" in caplog.text


async def test_a_token_is_required_when_set():
    async with running_oracle(token="secret") as oracle:
        async with connected(oracle.url) as without, connected(oracle.url, token="secret") as given:
            assert (without.available, given.available) == (False, True)
        for path, status in (("/healthz", 200), ("/metrics", 401)):
            async with aiohttp.request("GET", oracle.url + path) as response:
                assert response.status == status


async def test_a_clairvoyant_oracle_says_when_requests_depart_from_its_trace(caplog):
    async with (
        running_oracle("perfect", future=Future([1, 2, 3, 1])) as oracle,
        connected(oracle.url) as c,
    ):
        feed(c, [1, 2])
        assert await ask(c, [1]) == [1]
        assert "depart" not in caplog.text
        feed(c, [7])
        assert await ask(c, [7, 1]) == [1, 0]
        assert (await c.stats())["trace_departures"] == 1
    assert "depart from the trace" in caplog.text


HELLO = wire.encode(wire.Hello("x", 1, 5, False))


@pytest.mark.parametrize(
    "messages",
    [
        [b"\xc1garbage"],
        [wire.encode(["x", 1, 0, False])],
        [HELLO, wire.encode([wire.Batch(0, b"odd", b"")])],
        [HELLO, wire.encode([wire.Batch(0, wire.pack([1]), b"")])],
        [HELLO, wire.encode([wire.Batch(0, b"", b"", names=["/a"])])],
        [HELLO, b"x" * (wire.MAX_MESSAGE + 1)],
    ],
    ids=["garbage", "no capacity", "torn key", "no sizes", "spare name", "too large"],
)
async def test_a_bad_message_ends_its_feed_and_nothing_else(messages):
    async with running_oracle() as oracle, aiohttp.ClientSession() as session:
        async with session.ws_connect(oracle.url + wire.PATH) as socket:
            with contextlib.suppress(ConnectionError):
                for message in messages:
                    await socket.send_bytes(message)
            assert (await socket.receive(5)).type is not aiohttp.WSMsgType.BINARY
        async with connected(oracle.url) as client:
            assert client.available


@pytest.mark.parametrize(
    ("answer", "outcome"),
    [(None, "timeout"), (b"\xc1", "error"), (wire.encode([wire.Reply([1.0] * 5)]), "error")],
    ids=["silent", "garbage", "wrong length"],
)
async def test_a_bad_oracle_gives_no_answers_and_opens_the_breaker(answer, outcome):
    async def misbehave(request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        await socket.receive()
        await socket.receive()
        await socket.send_bytes(wire.encode([wire.Reply([])]))
        async for _ in socket:
            if answer is not None:
                await socket.send_bytes(answer)
        return socket

    runner = web.ServerRunner(web.Server(misbehave), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port := free_port()).start()
    async with connected(f"http://127.0.0.1:{port}", timeout=0.2) as client:
        assert [await ask(client, [1]) for _ in range(SILENCES_TO_OPEN)] == [()] * SILENCES_TO_OPEN
        assert client.calls.outcomes[outcome] == (SILENCES_TO_OPEN if outcome == "timeout" else 1)
        assert not client.available
        assert ask(client, [1]).done()
    await runner.cleanup()


async def test_a_proxy_of_an_earlier_release_gets_a_models_answers_in_order():
    old_hello = wire.encode(["old", 1, 5, False, "adaptive-query"])
    old_batches = [[0, wire.pack([7]), wire.pack([1]), wire.pack([7]), False, False], [1, b"", b""]]
    async with (
        running_oracle("tests.support.models:Model:think=0.01") as oracle,
        aiohttp.ClientSession() as session,
        session.ws_connect(oracle.url + wire.PATH) as socket,
    ):
        await socket.send_bytes(old_hello)
        await socket.send_bytes(wire.encode(old_batches))
        asked, empty = wire.decode_replies((await socket.receive(5)).data)
        assert (len(asked.waits), asked.is_deferred, empty.waits) == (1, False, [])


async def test_the_feed_and_the_optimum_go_on_while_a_model_is_stuck(tmp_path):
    async with (
        running_oracle(f"tests.support.models:Model:gate={tmp_path}/open") as oracle,
        connected(oracle.url, timeout=0.05) as client,
    ):
        late = []
        client.calls.on_unclaimed = lambda keys, waits: late.extend(keys)
        for key in range(SILENCES_TO_OPEN):
            assert await ask(client, [key]) == ()
        assert not client.available
        feed(client, [1, 2, 3])
        await client.flush()
        assert (await client.stats())["optimal_misses"] == 3
        (tmp_path / "open").touch()
        await until(lambda: client.available)
        assert late == [0, 1, 2]


async def test_what_waits_for_a_stuck_model_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(model_thread, "MAX_WAITING_BYTES", 10_000)
    async with (
        running_oracle(f"tests.support.models:Model:gate={tmp_path}/open") as oracle,
        connected(oracle.url) as client,
    ):
        stuck = ask(client, [1])
        feed(client, list(range(1000)))
        await client.flush()
        assert await ask(client, [2]) == ()
        assert (await client.stats())["model_faults"]["late"] == 1
        (tmp_path / "open").touch()
        assert len(await stuck) == 1


async def test_a_call_has_no_timeout_until_it_is_started():
    async with scripted_oracle() as oracle, connected(oracle.url, timeout=0.01) as client:
        oracle.running.clear()
        patient = client.ask([1])
        assert await ask(client, [2]) == ()
        assert not patient.answer.done()
        oracle.running.set()
        assert await patient.answer == [1.0]
