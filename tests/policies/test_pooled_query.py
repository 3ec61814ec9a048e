import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadgen.traces.lower_bound import lower_bound
from parsicache import Trace, simulate
from tests.support.predictors import Constant, Wild
from tests.support.runs import real_trace, run, skewed
from tests.support.twins import each_way


def traces(seed, k):
    rng = random.Random(seed)
    loops = [key % (k + rng.randrange(3)) for key in range(1500)]
    shifting = [rng.randrange(k + 2) + step // 200 * k for step in range(1500)]
    return [
        skewed(seed, 1500, 4 * k),
        Trace.of(loops + shifting),
        lower_bound(k=k + 1, repeats=False),
    ]


@given(
    st.integers(0, 999),
    st.integers(1, 60),
    st.sampled_from([1, 2, 8]),
    st.sampled_from(["reversed", Wild]),
)
def test_misses_stay_within_the_bound_for_any_oracle(seed, k, budget, oracle):
    trace = traces(seed, k)[seed % 3]
    ours = simulate(
        trace, policy="pooled-query", capacity=k, predictor=oracle, budget=budget, seed=seed
    )
    assert ours.misses <= 1.02 * run(trace, "s3fifo", k).misses + 1.1 * k + 11


@each_way
def test_the_bound_binds_under_the_worst_advice():
    trace, k = real_trace("multi2"), 600
    allowed = 1.02 * (shadow := run(trace, "s3fifo", k).misses) + 1.1 * k + 11
    assert shadow < run(trace, "pooled-query", k, "reversed").misses <= allowed


@each_way
@pytest.mark.parametrize("options", [{"predictor": Constant}, {"budget": 0}], ids=["NaN", "silent"])
def test_without_answers_it_is_s3fifo(options):
    ours = simulate(skewed(1), policy="pooled-query", capacity=30, **options)
    assert ours.misses == run(skewed(1), "s3fifo", 30).misses


@each_way
def test_it_saves_requests_or_bytes_as_asked():
    trace = skewed(1, 8000, sized=True)
    requests, volume = (
        run(trace, f"pooled-query:save={what}", "5000B", "perfect")
        for what in ("requests", "bytes")
    )
    assert requests.misses < volume.misses
    assert volume.missed_bytes < requests.missed_bytes
