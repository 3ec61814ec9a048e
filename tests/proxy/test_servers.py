"""Which server gets a request, under which name, and what becomes of one whose client leaves."""

import asyncio
import ssl

import pytest
import trustme

from proxy.limits import SLICE
from proxy.pipeline.fetching import coalescing, fetch
from tests.support.http import Origin, chunk, chunked_head, reply, request, until

DATA = bytes(range(251)) * 13_000


@pytest.fixture
async def second():
    started = await Origin().start()
    yield started
    started.stop()


def both(second, more=""):
    return f'[origins.app]\nservers = ["{{origin}}", "http://127.0.0.1:{second.port}"]\n{more}'


async def test_a_server_that_fails_its_check_gets_nothing_while_another_passes(
    configured, origin, second
):
    origin.answer = lambda request: reply(status=200 if request.target == "/ready" else 503)
    second.answer = lambda request: reply(status=503 if request.target == "/ready" else 200)
    rig = await configured(both(second, 'health = "/ready"\nhealth_interval = "30s"'))
    await until(lambda: any(s.health.fails_checks for s in rig.proxy.origins.current[0].servers))
    for number in range(12):
        await rig.get(f"/{number}", method="GET" if number % 4 else "POST")
    origin.stop()
    assert (await rig.get("/last")).status == 502
    assert [each.target for each in second.seen] == ["/ready"]


def strict_file(etag):
    """It refuses a range that goes past the end."""

    def answer(request):
        first, last = map(int, request["Range"][6:].split("-"))
        if last >= len(DATA):
            return reply("", {"Content-Range": f"bytes */{len(DATA)}"}, 416)
        fields = {"ETag": etag, "Content-Range": f"bytes {first}-{last}/{len(DATA)}"}
        return reply(DATA[first : last + 1], fields, 206)

    return answer


async def test_an_objects_slices_come_from_one_server_and_end_with_it(configured, origin, second):
    origin.answer, second.answer = strict_file('"a"'), strict_file('"b"')
    rig = await configured(both(second))
    for number in range(16):
        assert (await rig.get(f"/{number}", {"Range": f"bytes={SLICE}-{SLICE}"})).status == 206
        assert (await rig.get(f"/{number}", {"Range": "bytes=0-"})).body == DATA
    ours, theirs = ({each.target for each in server.seen} for server in (origin, second))
    assert ours and theirs and ours.isdisjoint(theirs)


async def test_a_download_is_whole_after_its_server_is_left_out(configured, origin, second):
    origin.answer, second.answer = strict_file('"a"'), strict_file('"b"')
    rig = await configured(both(second))
    await rig.get("/", {"Range": "bytes=0-9"})
    used = origin if origin.seen else second
    servers = rig.proxy.origins.current[0].servers
    next(each for each in servers if each.name.endswith(f":{used.port}")).health.check_failed("503")
    assert (await rig.get("/", {"Range": "bytes=0-"})).body == DATA


@pytest.fixture
async def named(tmp_path):
    """An https origin with `certify` to set its names, and the `names` of its handshakes."""
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    started = await Origin().start(context)
    started.names, context.sni_callback = [], lambda link, name, _: started.names.append(name)
    started.certify = lambda *names: authority.issue_cert(*names).configure_cert(context)
    started.table = f'[origins.app]\nservers = "https://127.0.0.1:{started.port}"\nca = "ca.pem"\n'
    yield started
    started.stop()


async def test_an_address_is_greeted_under_the_host_that_each_route_sets(configured, named):
    named.certify("a.test", "b.test")
    routes = (
        f'[[routes]]\npath = "/{n}/*"\nrequest_headers = {{ Host = "{n}.test:1" }}' for n in "ab"
    )
    rig = await configured(named.table + "\n".join(routes))
    for number in range(3):
        assert [(await rig.get(f"/{name}/{number}")).status for name in "ab"] == [200, 200]
    assert named.names == ["a.test", "b.test"]


@pytest.mark.parametrize(
    ("certified", "settings", "status"),
    [
        (
            "a.test",
            'server_name = "a.test"\n[defaults]\nrequest_headers = { Host = "b.test" }',
            200,
        ),
        ("127.0.0.1", 'server_name = "a.test"', 502),
        ("127.0.0.1", '[defaults]\nrequest_headers = { Host = "a.test" }', 200),
        ("b.test", '[defaults]\nrequest_headers = { Host = "a.test" }', 502),
        ("127.0.0.1", '[defaults]\nrequest_headers = { Host = "a..test" }', 200),
        ("site.test", "[defaults]\npreserve_host = true", 502),
    ],
)
async def test_the_name_that_is_verified(configured, named, certified, settings, status):
    named.certify(certified)
    assert (await (await configured(named.table + settings)).get()).status == status


async def give_up(rig, *arguments):
    seen = len(rig.origin.seen)
    client = (await rig.connect()).send(request(*arguments))
    await until(lambda: len(rig.origin.seen) > seen)
    client.leave()
    await until(lambda: not rig.proxy.server.connections)


@pytest.mark.parametrize("page", [reply("page"), chunked_head() + chunk(b"page") + chunk(b"")])
@pytest.mark.parametrize("control", [None, "no-cache"])
async def test_a_slow_page_is_stored_though_its_client_has_given_up(rig, page, control):
    go = asyncio.Event()

    async def slow(request):
        await go.wait()
        request.writer.write(page[:-3])
        await asyncio.sleep(0.02)
        return page[-3:]

    rig.origin.answer = slow
    await give_up(rig, "/", {"Cache-Control": control})
    go.set()
    await until(lambda: not rig.proxy.catalog.tickets.open)
    assert (await rig.get()).cache == "hit"


async def test_fetches_without_a_client_are_bounded(rig, monkeypatch):
    monkeypatch.setattr(coalescing, "MAX_UNATTENDED", 2)
    monkeypatch.setattr(fetch, "STREAM_PATIENCE", 0.05)

    async def endless(request):
        request.writer.write(chunked_head() * (request.target == "/stream"))
        await request.reader.read()

    rig.origin.answer = endless
    await give_up(rig, "/own", {"Authorization": "ann"})
    await (client := (await rig.connect()).send(request("/stream"))).head()
    client.leave()
    await until(lambda: not rig.origin.connections)
    for number in range(4):
        await give_up(rig, f"/{number}")
    await until(lambda: len(rig.origin.connections) == 2 == rig.proxy.catalog.tickets.open)
