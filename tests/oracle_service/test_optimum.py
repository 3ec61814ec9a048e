from array import array

import pytest
from hypothesis import given
from hypothesis import strategies as st

from oracle_service.scoreboard import Scoreboard, optimum_and_bound
from policies.capacity import Capacity
from tests.support.runs import real_trace, run, skewed


class Optimum:
    def __init__(self, *arguments):
        self._optimum, self._bound = optimum_and_bound(*arguments)

    @property
    def exact(self):
        return self._optimum.exact

    def play(self, keys, weights):
        return self._optimum.play(array("Q", keys), array("Q", weights), self._bound)


def misses(optimum, keys, weight=1):
    return optimum.play(keys, [weight] * len(keys))


@given(st.lists(st.integers(0, 9), min_size=1, max_size=120), st.integers(1, 8), st.integers(1, 7))
def test_it_equals_belady_without_seeing_the_future(keys, k, size):
    optimum = Optimum(k * size + size // 2)
    assert misses(optimum, keys, size) == run(keys, "belady", k).misses
    assert optimum.exact


@pytest.mark.parametrize(
    ("name", "k", "expected"), [("citibike-2018-08", 500, 1466), ("web07", 2000, 24384)]
)
def test_it_equals_belady_on_real_traces(name, k, expected):
    assert misses(Optimum(k), real_trace(name).keys) == expected


@given(
    st.lists(st.integers(0, 30), min_size=1, max_size=200), st.integers(1, 6), st.integers(2, 20)
)
def test_a_short_window_only_overcounts_and_then_says_so(keys, k, window):
    optimum = Optimum(k, window)
    live, true = misses(optimum, keys), run(keys, "belady", k).misses
    assert live == true if optimum.exact else live >= true


def test_keys_beyond_the_window_are_forgotten():
    assert [misses(Optimum(100, window), [*range(10)] * 2) for window in (9, 10)] == [20, 10]


def test_unequal_sizes_give_a_baseline_near_beladys_rule():
    trace = skewed(1, 5000, sized=True)
    optimum = Optimum(8000)
    live = optimum.play(trace.keys, map(trace.size_of.get, trace.keys))
    assert live == pytest.approx(run(trace, "belady", "8000B").misses, rel=0.1)
    assert not optimum.exact


@pytest.mark.parametrize("first", [600_000, 2_000_000])
def test_a_large_first_object_does_not_take_the_room_of_later_ones(first):
    optimum = Optimum(1_000_000)
    optimum.play([99], [first])
    assert misses(optimum, list(range(10)) * 50, 100) == 10


def scored(trace, k, **options):
    board = Scoreboard(Capacity(k), 1, **options)
    for start in range(0, len(trace), 64):
        keys = trace.keys[start : start + 64]
        board.record(array("Q", keys), array("Q", [1] * len(keys)))
    return board


def test_shadows_equal_the_simulator():
    trace = skewed(2)
    board = scored(trace, 30)
    assert board.exact
    for name, count in board.shadow_misses.items():
        assert count == run(trace, name, 30).misses


def test_a_large_cache_is_sampled_and_marked_as_an_estimate():
    board = scored(real_trace("cloudphysics"), 5000, max_keys=1500)
    assert board.sampling > 1
    assert not board.exact
    assert board.optimal_misses == pytest.approx(71311, rel=0.05)
    assert board.shadow_misses["lru"] == pytest.approx(91527, rel=0.05)
