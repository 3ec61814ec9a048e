"""Old objects are hardly ever collected, so a request must leave no cycle behind."""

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


@pytest.mark.parametrize("kind", ANSWERS)
async def test_a_request_leaves_no_cycle(rig, kind):
    rig.origin.answer = lambda _: ANSWERS[kind]
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        for number in range(20):
            await rig.get(f"/{number // 2}", method="POST" if number == 7 else "GET")
            (await rig.connect()).send(request(f"/left/{number}")).leave()
        await until(lambda: not rig.proxy.server.connections and not rig.waiting)
        gc.collect()
        kinds = {type(each) for each in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [each for each in kinds if str(each.__module__).startswith("proxy.")]
