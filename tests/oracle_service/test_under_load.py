"""A busy proxy, a pausing oracle and a shed feed, with the default timeout."""

import asyncio
import time
from collections import Counter

import pytest

from oracle_service import wire
from oracle_service.breaker import LATE_TO_OPEN, Breaker
from oracle_service.feed import MAX_NAME_BYTES, Feed
from oracle_service.predictors.registry import build_predictor, parse_predictor
from policies.capacity import Capacity
from tests.support.http import until
from tests.support.rig import ask, connected, feed, scripted_oracle

TIMEOUT = 0.02


def closed_breaker():
    breaker = Breaker()
    breaker.close(0)
    return breaker


def test_one_pause_does_not_open_the_breaker_however_many_calls_it_hits():
    breaker = closed_breaker()
    for _ in range(500):
        breaker.timed_out(1.0, 1.02)
    assert breaker.closed
    breaker.timed_out(1.02, 1.04)
    breaker.timed_out(1.04, 1.06)
    assert not breaker.closed


def test_an_oracle_that_replies_but_always_late_is_given_up_after_a_while():
    breaker, now = closed_breaker(), 0
    while breaker.closed:
        breaker.replied(now + 0.01)
        breaker.timed_out(now, now := now + 0.02)
    assert now == pytest.approx(LATE_TO_OPEN, abs=0.05)


def test_each_change_is_logged_and_a_flapping_breaker_probes_less_often(caplog):
    caplog.set_level("INFO")
    breaker, now, pauses = closed_breaker(), 0, []
    for _ in range(4):
        breaker.open("slow", opened := now)
        breaker.open("slow", now)
        while not breaker.take_probe(now):
            now += 0.01
        pauses.append(now - opened)
        breaker.close(now)
    assert pauses == pytest.approx([0.1, 0.2, 0.4, 0.8], abs=0.02)
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"] * 4


async def test_the_proxys_own_lag_is_no_timeout():
    async with scripted_oracle() as oracle, connected(oracle.url, timeout=TIMEOUT) as client:
        for _ in range(5):
            answer = ask(client, [1])
            time.sleep(3 * TIMEOUT)  # The event loop has other work.
            assert await answer == [1.0]
        assert client.calls.outcomes["ok"] == 5


async def test_a_call_that_joins_a_running_timer_gets_its_whole_timeout():
    async with scripted_oracle() as oracle, connected(oracle.url, timeout=0.2) as client:
        oracle.running.clear()
        ask(client, [1])
        await asyncio.sleep(0.04)
        began = time.monotonic()
        assert await ask(client, [2]) == ()
        assert time.monotonic() - began > 0.198
        oracle.running.set()


async def test_late_answers_are_passed_on_and_an_empty_probe_closes_the_breaker():
    async with scripted_oracle() as oracle, connected(oracle.url, timeout=TIMEOUT) as client:
        late = []
        client.calls.on_unclaimed = lambda keys, waits: late.extend(keys)
        oracle.running.clear()
        for key in range(3):
            assert await ask(client, [key]) == ()
        assert not client.available
        feed(client, list(range(5000)))
        oracle.running.set()
        await until(lambda: client.available)
        assert (late, client.calls.late_answers) == ([0, 1, 2], 3)
        backlog, *probes = oracle.batches[4:]
        assert len(wire.unpack(backlog.keys)) == 5000
        assert {probe.size for probe in probes} == {0}


async def test_the_answer_to_an_abandoned_call_is_passed_on():
    async with scripted_oracle() as oracle, connected(oracle.url) as client:
        passed = asyncio.Queue()
        client.calls.on_unclaimed = lambda *answer: passed.put_nowait(answer)
        ask(client, [7]).cancel()
        assert await passed.get() == ([7], [1.0])


def shed_batches(accesses, count):
    queue = Feed()
    queue.crowded = lambda: True
    for _ in range(count):
        queue.keys += accesses
        queue.sizes += accesses
        yield queue.take(0)
    assert queue.dropped > 0.9 * count * len(accesses)


@pytest.mark.parametrize(
    "accesses",
    [[key for n in range(1, 3000) for key in (0, n)], [0] * 3000 + list(range(1, 3000))],
    ids=["every other", "all at first"],
)
def test_a_key_keeps_its_share_of_a_shed_feed(accesses):
    seen = Counter()
    for batch in shed_batches(accesses, 40):
        assert batch.keys == batch.sizes
        seen.update(wire.unpack(batch.keys))
    assert seen[0] / seen.total() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("name", ["mean", "learned"])
def test_the_time_that_was_shed_does_not_lengthen_a_predicted_wait(name):
    def waits(skipped):
        predictor = build_predictor(parse_predictor(name), Capacity(10), 1)
        for step in range(3000):
            predictor.observe(step * step % 13, 1, now := 1 + step + step // 256 * skipped)
        return predictor.predict([0, 1, 4], now + 1)

    assert waits(0) == waits(5000)


def test_a_breaker_that_keeps_opening_for_one_reason_is_logged_once_in_a_while(caplog):
    caplog.set_level("INFO")
    breaker = closed_breaker()
    for second in range(180):
        breaker.open("slow", second)
        breaker.close(second)
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"] * 6


@pytest.mark.parametrize(("count", "length", "crowded"), [(3000, 9, True), (900, 8000, False)])
def test_names_and_times_stay_with_their_accesses_when_some_are_dropped(count, length, crowded):
    queue = Feed()
    queue.crowded, queue.time_of = lambda: crowded, float
    for number in range(1, count + 1):
        queue.keys.append(number)
        queue.sizes.append(1)
        queue.describe(b"%0*d" % (length, number))
    batch = queue.take(0)
    assert queue.dropped > 0 and batch.size < 1.01 * MAX_NAME_BYTES
    assert list(wire.unpack(batch.keys)) == [int(name[-9:]) for name in batch.names] == batch.times
