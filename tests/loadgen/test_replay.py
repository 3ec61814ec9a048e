import asyncio
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from loadgen.replay.bodies import MARK, body_for
from loadgen.replay.cache_headers import was_hit
from loadgen.replay.latency import Latencies
from loadgen.replay.pacing import schedule
from loadgen.replay.replay import Replay, ReplayOptions
from loadgen.traces.trace import Trace
from policies.errors import InputError
from tests.support.http import Origin, reply, until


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


def logged(*requests):
    """A trace as an access log gives it. Each request is a target and its second."""
    trace = Trace.of([target for target, _ in requests])
    times = np.array([second * 10**6 for _, second in requests])
    return replace(trace, format="log", times=times, sizes=np.full(len(trace.names), 7))


async def test_a_log_sends_its_real_targets_and_accepts_a_real_sites_answers(server):
    targets = ["/a/../b%2f?", "//c?x=[1]", "/missing", "/broken", "/etag", "/etag"]

    def answer(request):
        status = {"/missing": 404, "/broken": 503}.get(request.target, 200)
        return reply(str(len(server.seen)), {"ETag": '"same"'}, status)

    server.answer = answer
    report = await replayed(
        server, logged(*((t, 0) for t in targets)), headers=[("Host", "site.test")]
    )
    assert [(r.target, r["Host"]) for r in server.seen] == [(t, "site.test") for t in targets]
    assert report.errors == {"status 503": 1, "wrong body": 1}


@pytest.mark.parametrize(
    ("headers", "hit"),
    [
        ({"Cache-Status": "cdn; fwd=miss, ours; hit; ttl=4"}, True),
        ({"Cache-Status": 'cdn; hit, ours; fwd=miss; detail="a, b; hit;"', "Age": "9"}, False),
        ({"X-Cache": "MISS, HIT"}, True),
        ({"X-Cache": "MISS from hit.example"}, False),
        ({"X-Cache": "TCP_REFRESH_HIT"}, False),
        ({"Cache-Status": "parsicache; fwd=uri-miss", "X-Cache-Status": "HIT"}, True),
        ({"X-Varnish": "5 3", "Age": "0"}, True),
        ({"Age": "3"}, True),
        ({"Age": "0"}, False),
        ({}, None),
    ],
    ids=str,
)
def test_hits_are_told_from_any_caches_fields(headers, hit):
    assert was_hit(headers.items()) is hit


def test_pacing_follows_the_rate_or_the_traces_times():
    trace = logged(("/a", 100), ("/b", 104), ("/a", 102), ("/c", 112))
    assert list(schedule(trace, 4, None, False)) == [(0, 0), (1, 0.25), (0, 0.5), (2, 0.75)]
    assert [due for _, due in islice(schedule(trace, None, 2, True), 6)] == [0, 2, 2, 6, 8, 10]
    with pytest.raises(InputError, match="has none"):
        schedule(Trace.of("a"), None, 1, False)


async def test_a_paced_replay_does_not_wait_for_answers(server):
    async def only_when_all_have_come(request):
        await until(lambda: len(server.seen) == 20)
        return right(request)

    server.answer = only_when_all_have_come
    assert (await replayed(server, Trace.of(range(20)), rate=1000)).misses == 20


async def test_latency_runs_from_the_scheduled_instant(server):
    async def stall_once(request):
        await asyncio.sleep(0.3 * (len(server.seen) == 1))
        return right(request)

    server.answer = stall_once
    report = await replayed(server, Trace.of(range(20)), rate=1000, concurrency=1)
    assert report.latencies.percentile(0.1) > 0.25
