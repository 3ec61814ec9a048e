import csv
import math
import random
from itertools import pairwise
from statistics import fmean

import pytest

from loadgen.simulation.simulator import Setup
from loadgen.simulation.sweep import Run, sweep
from oracle_service.predictors.learned import predictor as learned
from oracle_service.predictors.learned import samples
from oracle_service.predictors.learned.blend import MAX_OPEN_TRIALS, Blend
from oracle_service.predictors.registry import build_predictor, parse_predictor
from oracle_service.quality import Quality
from oracle_service.rate import QueryRate
from parsicache import Trace, load_trace, simulate
from policies.capacity import Capacity
from policies.registry import parse_policy
from tests.support.needs import shared
from tests.support.runs import real_trace, run, simulation, skewed
from tests.support.twins import each_way


@pytest.mark.parametrize(
    ("predictor", "budget", "floor"),
    [("learned", 8, 0.345), ("learned", 2, 0.27), ("perfect", 8, 0.90)],
)
@pytest.mark.timeout(800)
@pytest.mark.slow
def test_the_mean_gap_closed_on_the_12_cases(predictor, budget, floor):
    cases = list(csv.DictReader(shared("traces/peers.csv").read_text().splitlines()))
    policy, spec = parse_policy("pooled-query"), parse_predictor(predictor)
    runs = [
        Run(real_trace(c["trace"]), Setup(policy, Capacity(int(c["capacity"])), 1, spec, budget))
        for c in cases
    ]
    pairs = zip(cases, sweep(runs, jobs=1), strict=True)
    assert (
        fmean((int(c["lru"]) - r.misses) / (int(c["lru"]) - r.optimal_misses) for c, r in pairs)
        >= floor
    )


@pytest.mark.parametrize(("capacity", "s3fifo"), [("128MiB", 90_117), ("512MiB", 72_191)])
@pytest.mark.slow
def test_with_sizes_it_beats_libcachesims_s3fifo(capacity, s3fifo):
    trace = load_trace(shared("formats/cloudphysics.oracleGeneral.bin.xz"))
    assert run(trace, "pooled-query", capacity, "learned").misses < s3fifo


@pytest.mark.parametrize(
    ("predictor", "peeks"), [("learned", False), ("mean", False), ("perfect", True)]
)
def test_a_common_prefix_gives_the_same_decisions_unless_the_predictor_peeks(predictor, peeks):
    def decisions(ending):
        prefix, ending = (trace.codes.tolist() for trace in (skewed(1, 3000), ending))
        made = []
        sim = simulation(
            Trace.of(prefix + ending),
            "pooled-query",
            30,
            predictor,
            on_query=lambda *call: made.append(call),
        )
        for now in range(1, len(prefix) + 1):
            sim.run(now)
            made.append(set(sim.cache.weights))
        return made

    assert (decisions(skewed(2, 500)) != decisions(skewed(3, 2000, 300))) == peeks


@each_way
def test_it_learns_to_keep_part_of_a_loop_where_recency_never_hits():
    loop = Trace.of(step % 150 for step in range(12_000))
    assert run(loop, "lru", 100).misses == 12_000
    assert run(loop, "pooled-query", 100, "learned").misses < 1.3 * run(loop, "belady", 100).misses


@each_way
def test_its_tables_are_bounded_on_endless_new_keys():
    predictor = build_predictor(parse_predictor("learned"), Capacity(20), 1)
    for key in range(4, samples.KEPT + 2000, 4):
        predictor.observe(key, 1, key)
        predictor.observe(key + 1, 1, key)
        predictor.predict(range(key, key + 4), key)
    assert predictor.table_sizes == (learned.MIN_HISTORY, samples.KEPT)


@each_way
def test_a_restored_model_is_the_saved_one():
    sim = simulation(skewed(1), "pooled-query", 30, "learned")
    sim.run()
    fresh = build_predictor(parse_predictor("learned"), Capacity(30), 2)
    assert fresh.snapshot() != sim.predictor.snapshot()
    fresh.restore(sim.predictor.snapshot())
    assert fresh.snapshot() == sim.predictor.snapshot()


@pytest.mark.parametrize(
    ("predictor", "low", "high"), [("perfect", 1, 1), ("reversed", 0, 0), ("learned", 0.55, 0.9)]
)
def test_quality_is_the_share_of_pairs_put_in_the_right_order(predictor, low, high):
    trace, quality, seen = skewed(1, 6000), Quality(), 0

    def on_query(now, keys, waits):
        nonlocal seen
        quality.requested(trace.keys[seen : now - 1])
        quality.answered(keys, waits)
        seen = now - 1

    run(trace, "adaptive-query", 60, predictor, on_query=on_query)
    assert sum(quality.pairs.values()) > 100
    assert low <= quality.pairs["right"] / sum(quality.pairs.values()) <= high


@pytest.mark.parametrize("cap", [0.5, 3, 100])
def test_the_query_rate_is_capped_and_used(cap):
    rng, rate, now, granted = random.Random(1), QueryRate(cap), 0.0, 0
    while (now := now + rng.random() * 0.02) < 100:
        granted += rate.grant(8, now)
        assert granted <= cap * now + max(1, cap)
    assert granted >= 0.95 * cap * 100


@pytest.mark.parametrize(
    ("policy", "predictor", "has_history", "floor"),
    [
        ("adaptive-query", "rate", False, 0.08),
        ("pooled-query", "learned", False, 0.22),
        ("pooled-query", "learned", True, 0.27),
    ],
)
@pytest.mark.slow
def test_the_mean_gap_closed_on_citi_bikes_months(policy, predictor, has_history, floor):
    months = [real_trace(f"citibike-2017-0{month}") for month in range(1, 7)]
    cases = [(None, month) for month in (*months, real_trace("citibike-2018-08"))]
    gaps = []
    for history, trace in pairwise(months) if has_history else cases:
        ours = simulate(trace, capacity=500, policy=policy, predictor=predictor, history=history)
        lru = simulate(trace, capacity=500, policy="lru").misses
        gaps.append((lru - ours.misses) / (lru - ours.optimal_misses))
    assert fmean(gaps) >= floor


@each_way
@pytest.mark.parametrize("seed", range(2))
def test_where_requests_come_at_random_it_is_as_good_as_counting(seed):
    trace = skewed(seed, 12_000, 400)
    learns, counts = (run(trace, "pooled-query", 200, name).misses for name in ("learned", "rate"))
    assert learns <= 1.02 * counts


@pytest.mark.parametrize("telling", range(3))
def test_the_blend_moves_to_the_wait_that_tells_and_its_trials_are_bounded(telling):
    rng, blend, last = random.Random(1), Blend(), {}
    blend.size_up(1000, 1)
    for now in range(1, 8000):
        keys = range(8 * now, 8 * now + 8)
        waits = [[math.exp(rng.gauss(7, 1)) for _ in keys] for _ in range(3)]
        for key, wait in zip(keys, waits[telling], strict=True):
            last[key] = now if rng.expovariate(1 / wait) < 1000 else 0
        blend.add_trial(now, keys, waits, last.get)
    assert [1 - sum(blend.shares), *blend.shares][telling] > 0.85
    assert len(blend._open) <= MAX_OPEN_TRIALS + 1
