"""Old objects are hardly ever collected, so a request must leave no cycle behind."""

import contextlib
import gc

import pytest

from tests.support.http import chunk, chunked_head, reply, request, until

ANSWERS = {
    "small": reply(),
    "large": reply(bytes(600_000)),
    "chunked": chunked_head() + chunk(b"body") + chunk(b""),
    "private": reply(cache="private"),
    "closed": None,
    "garbled": b"nonsense\r\n\r\n",
}


UNFINISHED = {
    "no head": b"",
    "passed": reply(bytes(9_000_000), cache="no-store"),
    "stored": reply(bytes(9_000_000), {"ETag": '"1"'}),
    "endless": chunked_head() + chunk(bytes(3_000_000)),
}


@contextlib.asynccontextmanager
async def no_cycles(rig):
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        yield
        fetches = rig.proxy.pipeline.coalescer.fetches
        await until(lambda: not rig.proxy.server.connections and not fetches)
        gc.collect()
        kinds = {type(each) for each in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [each for each in kinds if str(each.__module__).startswith("proxy.")]


@pytest.mark.parametrize("kind", ANSWERS)
async def test_a_request_leaves_no_cycle(rig, kind):
    rig.origin.answer = lambda _: ANSWERS[kind]
    async with no_cycles(rig):
        for number in range(20):
            await rig.get(f"/{number // 2}", method="POST" if number == 7 else "GET")
            (await rig.connect()).send(request(f"/left/{number}")).leave()


@pytest.mark.parametrize("kind", UNFINISHED)
@pytest.mark.parametrize(
    "sent",
    [
        request() * 40,
        request("/", {"Range": "bytes=5-"}),
        request("/", {"Content-Length": 9}, "PUT", b"half"),
        request("/", method="PUT", body=b"whole") + b"nonsense\r\n",
    ],
    ids=["pipelined", "range", "upload", "refused"],
)
async def test_a_client_that_is_shed_halfway_leaves_no_cycle(each_store, origin, kind, sent):
    origin.answer = lambda _: UNFINISHED[kind]
    async with no_cycles(each_store):
        client = (await each_store.connect()).send(sent)
        await until(lambda: origin.connections)
        if UNFINISHED[kind] and not sent.endswith(b"half"):
            await client.head()
        for connection in list(each_store.proxy.server.connections):
            connection.shed()
        del connection
        client.leave()
        await until(lambda: not each_store.waiting)
        origin.stop()
