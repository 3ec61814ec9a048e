import pytest

from loadgen.bodies import MARK, body_for
from loadgen.latency import Latencies
from loadgen.replay import Replay, ReplayOptions
from loadgen.traces.trace import Trace
from tests.support.http import Origin, reply


@pytest.fixture
async def server():
    started = await Origin().start()
    yield started
    started.stop()


async def replayed(server, trace, **options):
    replay = Replay(trace, f"http://127.0.0.1:{server.port}", ReplayOptions(**options))
    await replay.run()
    return replay.report


def right(request, **headers):
    return reply(body_for(request.target), {MARK: "1", **headers})


async def test_wrong_bodies_and_failures_are_errors(server):
    answers = {
        "hit": lambda request: right(request, **{"Cache-Status": "parsicache; hit"}),
        "miss": lambda request: right(request, **{"Cache-Status": "parsicache; fwd=uri-miss"}),
        "swapped": lambda request: reply(body_for("/objects/hit"), {MARK: "1"}),
        "unmarked": lambda request: reply("anything"),
        "failed": lambda request: reply(status=502),
        "closed": lambda request: None,
    }
    server.answer = lambda request: answers[request.target.rpartition("/")[2]](request)
    report = await replayed(server, Trace.of(answers))
    assert (report.hits, report.misses, report.requests) == (1, 1, 6)
    assert report.errors == {"wrong body": 2, "status 502": 1, "ServerDisconnectedError": 1}


async def test_any_text_is_a_key_of_its_own(server):
    keys = ["a b", "a%20b", "a/b", "a?b#c", ".", "..", "..!", "é", "<script>", "healthz"]
    server.answer = right
    report = await replayed(server, Trace.of(keys), concurrency=3)
    assert report.misses == len({request.target for request in server.seen}) == len(keys)


def test_percentiles_are_within_one_percent():
    latencies = Latencies()
    for milliseconds in range(1, 1001):
        latencies.add(milliseconds / 1000)
    expected = {"p50": 500, "p90": 900, "p99": 990, "p99.9": 999, "max": 1000}
    assert latencies.in_milliseconds() == pytest.approx(expected, rel=0.01)
