"""Several servers, their health, the cap on connections, names and timeouts."""

import asyncio
import socket

import pytest

from proxy.upstream import dialing, health
from tests.support.http import Origin, chunk, reply, request, until
from tests.support.processes import free_port


def uncached(text="body", status=200):
    return lambda request: reply(text, status=status, cache="no-store")


@pytest.fixture
async def pair(configured, origin):
    """Starts a proxy before `origin` and a second server."""
    second = await Origin().start()
    origin.answer, second.answer = uncached("first"), uncached("second")

    async def start(more=""):
        servers = f'["{{origin}}", "http://127.0.0.1:{second.port}"]'
        return await configured(f"[origins.app]\nservers = {servers}\n{more}"), second

    yield start
    second.stop()


async def bodies(rig, count=6, **options):
    return {(await rig.get(**options)).text for _ in range(count)}


async def test_origin_given_twice_uses_both(configured, origin, tmp_path):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(reply("socket", {"Connection": "close"}, cache="no-store"))
        writer.close()

    origin.answer = uncached("tcp")
    async with await asyncio.start_unix_server(serve, path := str(tmp_path / "s")):
        flags = ("--origin", f"http://127.0.0.1:{origin.port}", "--origin", f"unix://{path}")
        assert await bodies(await configured("", *flags)) == {"tcp", "socket"}


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_dead_server_fails_no_request_and_comes_back(pair, origin, monkeypatch, method):
    monkeypatch.setattr(health, "REST", 0.05)
    rig, second = await pair()
    origin.stop()
    assert await bodies(rig, method=method, body=b"upload" * (method == "POST")) == {"second"}
    assert second.seen[0].body == b"upload" * (method == "POST")
    assert sorted((await rig.stats())["origin_server_up"].values()) == [0, 1]
    await origin.start()
    async with asyncio.timeout(10):
        while await bodies(rig) != {"first", "second"}:
            pass


@pytest.mark.parametrize("fault", ["closes", "cuts its body", "is silent", "answers 503"])
async def test_only_a_safe_request_is_sent_again(pair, origin, fault):
    def cut(request):
        request.writer.write(reply("first")[:-2])

    origin.answer = {
        "closes": lambda request: None,
        "cuts its body": cut,
        "is silent": lambda request: asyncio.Event().wait(),
        "answers 503": uncached(status=503),
    }[fault]
    rig, second = await pair('[defaults]\norigin_timeout = "300ms"')
    for _ in range(2):
        await rig.get(method="POST")
    assert len(origin.seen) == len(second.seen) == 1
    assert await bodies(rig, 10) == {"second"}
    assert 2 <= len(origin.seen) <= (6 if fault == "cuts its body" else 3)


async def test_health_checks(pair, origin):
    sick = True
    origin.answer = lambda request: reply(
        "first", status=500 if sick and request.target == "/healthz" else 200, cache="no-store"
    )
    rig, second = await pair('health = "/healthz"\nhealth_host = "h"\nhealth_interval = "20ms"')
    servers = rig.proxy.origins.current[0].servers
    await until(lambda: not all(server.health.up for server in servers))
    assert await bodies(rig) == {"second"}
    assert (second.seen[0].target, second.seen[0]["Host"]) == ("/healthz", "h")
    sick = False
    await until(lambda: all(server.health.up for server in servers))
    assert await bodies(rig) == {"first", "second"}


async def test_the_cap_holds_and_its_queue_is_bounded(pair, origin):
    rig, second = await pair("max_connections = 3\nmax_queued = 5")
    release, gate = asyncio.Event(), rig.proxy.origins.current[0].gate

    async def slowly(request):
        await release.wait()
        return reply()

    origin.answer = second.answer = slowly
    waiting = [asyncio.ensure_future(rig.get(f"/{number}")) for number in range(7)]
    await until(lambda: gate.queued == 4)
    leaver = (await rig.connect()).send(request("/leaves"))
    await until(lambda: gate.queued == 5)
    refused = await rig.get("/one-more")
    assert (refused.status, refused.cache) == (503, "fwd=uri-miss; detail=origin-busy")
    assert len(origin.connections) + len(second.connections) == 3
    leaver.leave()
    await until(lambda: gate.queued == 4)
    release.set()
    assert {answer.status for answer in await asyncio.gather(*waiting)} == {200}
    await until(lambda: len(origin.connections) + len(second.connections) <= 3)
    assert (gate.inside, gate.queued) == (0, 0)


@pytest.fixture
def addresses(monkeypatch):
    """What every name resolves to."""
    found = []

    async def look_up(self):
        self._resolved_at = dialing.time.monotonic()
        self._addresses = [
            (socket.AF_INET, socket.SOCK_STREAM, 6, "", (a, self._port)) for a in found
        ]

    monkeypatch.setattr(dialing.Dialer, "_look_up", look_up)
    return found


async def test_a_name_is_resolved_again_under_steady_use(configured, addresses, monkeypatch):
    async def serve(reader, writer):
        while await reader.read(9999):
            writer.write(reply(writer.get_extra_info("sockname")[0], cache="no-store"))

    port = free_port()
    server = await asyncio.start_server(serve, ["127.0.0.2", "127.0.0.3"], port)
    addresses.append("127.0.0.2")
    rig = await configured("", "--origin", f"http://app.test:{port}")
    assert await bodies(rig) == {"127.0.0.2"}
    addresses[0] = "127.0.0.3"
    monkeypatch.setattr(dialing, "RESOLVE_EVERY", 0)
    await rig.get()
    assert await bodies(rig) == {"127.0.0.3"}
    server.close()


async def test_a_silent_address_does_not_hide_a_good_one(configured, origin, addresses):
    with socket.create_server(("127.0.0.2", origin.port), backlog=0):
        fillers = [socket.socket() for _ in range(3)]
        for each in fillers:  # With its queue full, it ignores further attempts.
            each.setblocking(False)
            each.connect_ex(("127.0.0.2", origin.port))
        addresses += ["127.0.0.2", "127.0.0.1"]
        assert (
            await (await configured("", "--origin", f"http://a:{origin.port}")).get()
        ).status == 200
        flags = ("--origin", f"http://127.0.0.2:{origin.port}", "--connect-timeout", "50ms")
        assert "connecting" in (await (await configured("", *flags)).get()).text
        for each in fillers:
            each.close()


@pytest.mark.parametrize(
    ("fields", "rules", "lives"),
    [
        ({"Content-Type": "text/event-stream"}, "", True),
        ({"Cache-Control": "no-cache"}, "", True),
        ({}, "", False),
        ({}, 'stream_timeout = "9s"', True),
        ({"Content-Type": "text/event-stream"}, 'stream_timeout = "50ms"', False),
    ],
)
async def test_a_pause_in_a_stream_has_a_timeout_of_its_own(
    configured, origin, fields, rules, lives
):
    async def pausing(request):
        framing = {"Content-Length": None, "Transfer-Encoding": "chunked"}
        request.writer.write(reply("", framing | fields) + chunk(b"a"))
        await asyncio.sleep(0.8)
        return chunk(b"b") + chunk(b"")

    origin.answer = pausing
    rig = await configured(f'[defaults]\norigin_timeout = "300ms"\n{rules}')
    assert (await rig.get()).whole == lives
