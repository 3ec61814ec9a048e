"""The oracle's kernels against their Python twins."""

import random
from array import array
from statistics import fmean, stdev

import msgspec
import numpy as np
import pytest

from oracle_service.predictors.predictor import PredictorContext
from oracle_service.predictors.registry import build_predictor, parse_predictor
from oracle_service.scoreboard import Scoreboard, optimum_and_bound
from oracle_service.state import read_state
from policies.capacity import Capacity
from tests.support.needs import ROOT
from tests.support.runs import run, skewed
from tests.support.twins import both_ways, each_way, needs_kernels

pytestmark = needs_kernels


def batches(rng, keys, size_of, count=40):
    for _ in range(count):
        batch = [keys[int(len(keys) * rng.random() ** 3)] for _ in range(rng.randrange(400))]
        yield array("Q", batch), array("Q", map(size_of, batch))


@pytest.mark.parametrize("seed", range(24))
def test_the_optimum_and_the_bound_agree_after_every_batch(seed):
    rng = random.Random(seed)
    k, unit = rng.choice([1, 2, 30, 300]), rng.choice([1, 100, 2**50])
    window = rng.choice([1, 5, 100, 10**6, 10**6])
    twins = both_ways(lambda: optimum_and_bound(k * unit + unit // 2, window))
    keys = [rng.getrandbits(64) for _ in range(5 * k)]

    def size_of(key):
        if seed % 3 == 0:
            return unit
        return rng.choice([0, 2**64 - 1]) if rng.random() < 0.01 else key % (2 * unit + 1)

    for batch in batches(rng, keys, size_of):
        ours, theirs = ((o.play(*batch, bound), o.exact, bound.misses()) for o, bound in twins)
        assert ours == theirs


@pytest.mark.parametrize("capacity", [Capacity(400), Capacity(90_000, in_bytes=True)], ids=str)
@pytest.mark.parametrize("max_keys", [100, 10**6], ids=["sampled", "whole"])
def test_scoreboards_agree(capacity, max_keys):
    rng, boards = random.Random(1), both_ways(lambda: Scoreboard(capacity, 1, max_keys))
    keys = [rng.getrandbits(64) for _ in range(3000)]
    for batch in batches(rng, keys, lambda key: key % 499):
        for board in boards:
            board.record(*batch)
    ours, theirs = ((b.curves, b.resized_misses, b.exact, b.sampling) for b in boards)
    assert ours == theirs
    assert (boards[0].sampling > 1) == (max_keys == 100)


def learned(capacity):
    return build_predictor(parse_predictor("learned"), capacity, 1)


def answers(predictor, requests, sized=False):
    """To the same queries, whatever it says."""
    trace, rng, waits = skewed(1, requests, 900, sized=True), random.Random(1), []
    for now, key in enumerate(trace.keys, 1):
        if now > 100 and now % 3 == 0:
            asked = [key, *rng.sample(trace.keys[:now], rng.randrange(12)), now]
            waits += (predictor.predict_with_newcomer if now % 2 else predictor.predict)(asked, now)
        predictor.observe(key, trace.size_of[key] ** 3 if sized else 1, now)
    return np.array(waits)


@pytest.mark.parametrize("capacity", [Capacity(200), Capacity(10**9, in_bytes=True)], ids=str)
def test_learned_differs_only_by_rounding_through_its_first_steps(capacity):
    twins = both_ways(lambda: learned(capacity))
    ours, theirs = (answers(twin, 300, capacity.in_bytes) for twin in twins)
    assert type(twins[0]) is not type(twins[1])
    assert msgspec.msgpack.decode(twins[0].snapshot())["steps"] > 50
    assert ours == pytest.approx(theirs, rel=0.002)
    assert twins[0].table_sizes == twins[1].table_sizes


def test_a_released_model_predicts_alike_and_goes_on_learning_alike():
    (state,) = read_state(ROOT / "tests/system/model-version-1.bin").values()
    twins = both_ways(lambda: learned(Capacity(200)))
    for twin in twins:
        twin.restore(state)
        assert twin.snapshot() == state
    ours, theirs = (answers(twin, 1000) for twin in twins)
    assert ours == pytest.approx(theirs, rel=0.002)


def test_learned_gives_the_same_bits_with_narrow_vectors_as_with_wide_ones():
    from oracle_service.compiled.learned import CompiledLearned

    contexts = (PredictorContext(Capacity(200), np.random.default_rng(1)) for _ in range(2))
    wide, narrow = map(CompiledLearned, contexts, (False, True))
    assert answers(wide, 5000).tolist() == answers(narrow, 5000).tolist()
    assert wide.snapshot() == narrow.snapshot()


def test_a_batch_is_observed_as_its_accesses_would_be():
    whole, singly = (both_ways(lambda: learned(Capacity(50)))[0] for _ in range(2))
    for keys, sizes in batches(random.Random(1), range(300), lambda key: key**7):
        whole.observe_batch(keys, sizes)
        for key, size in zip(keys, sizes, strict=True):
            singly.observe(key, size, 0)
        assert whole.predict(keys[:9], 0) == singly.predict(keys[:9], 0)


@pytest.mark.parametrize(("capacity", "sized"), [("60", False), ("9000B", True)])
def test_with_learned_mean_misses_differ_no_more_than_between_seeds(capacity, sized):
    trace = skewed(1, 6000, 400, sized)
    ours, theirs = both_ways(
        lambda: [run(trace, "pooled-query", capacity, "learned", seed=s).misses for s in range(5)]
    )
    assert abs(fmean(ours) - fmean(theirs)) <= stdev(theirs)


def saved(values, steps=400):
    model = {"model": "hazards-1 15-32-20", "steps": steps, "values": values.tobytes()}
    return msgspec.msgpack.encode(model)


WHOLE = 4 * (15 * 32 + 33 * 20)


@each_way
@pytest.mark.parametrize(
    "state",
    [
        *(saved(np.ones(length, "<f4")) for length in (0, 4, WHOLE - 4, WHOLE + 4)),
        *(saved(np.full(WHOLE, value, "<f4")) for value in (np.nan, np.inf, -1)),
        saved(np.ones(WHOLE, "<f4"), steps=-1),
        b"",
    ],
    ids=range(9),
)
def test_an_unsound_model_is_refused_and_changes_nothing(state):
    predictor = learned(Capacity(10))
    before = predictor.snapshot()
    with pytest.raises(ValueError):
        predictor.restore(state)
    assert predictor.snapshot() == before


@pytest.mark.parametrize("weight", [3e38, 1e-44])
def test_a_model_of_extreme_numbers_still_gives_a_wait_for_every_key(weight):
    predictor = both_ways(lambda: learned(Capacity(2**62)))[0]
    predictor.restore(saved(np.full(WHOLE, weight, "<f4"), steps=2**64 - 1))
    assert (answers(predictor, 1000) > 0).all()
