"""Unequal sizes: declining, GDSF, the ledger's bound and the lower bound."""

import csv
import random
from array import array
from dataclasses import replace
from functools import cache
from itertools import chain, combinations
from statistics import fmean

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oracle_service.scoreboard import Scoreboard
from parsicache import Predictor, Trace, load_trace, simulate
from policies.cache import Cache
from policies.capacity import Capacity
from policies.heuristics.lru import Lru
from policies.policy import PolicyContext
from policies.registry import POLICIES, build_cache, parse_policy
from tests.support.needs import shared
from tests.support.predictors import Constant, Wild
from tests.support.runs import run, simulation, skewed


@cache
def web_cases(unit):
    rows = csv.DictReader(shared("web/peers.csv").read_text().splitlines())
    return [(web_trace(r["trace"]), f"{r['capacity']}B", r) for r in rows if r["unit"] == unit]


@cache
def web_trace(name):
    return load_trace(shared(f"web/{name}.csv.xz"))


def wide(seed, requests=1200):
    """Sizes over four orders of magnitude."""
    rng, trace = random.Random(seed), skewed(seed, requests)
    sizes = {name: int(10 ** rng.uniform(0, 4)) for name in trace.names}
    return Trace.of((trace.names[code] for code in trace.codes), sizes)


def allowance(trace, capacity, predictor, **options):
    """The run's misses, and the most that the ledger allows."""
    sim, most = simulation(trace, "pooled-query", capacity, predictor, **options), 0
    for now in range(0, len(trace), 1 + len(trace) // 5000):
        sim.run(now)
        most = max(most, len(sim.cache.weights))
    return sim.run().misses, 1.02 * run(trace, "gdsf", capacity).misses + 1.1 * most + 11


class Picky(Lru):
    def declines(self, incoming, size, needed, answers):
        return True


@pytest.mark.parametrize(
    ("capacity", "sizes", "declined"),
    [
        (Capacity(2), (1, 2, 3), 0),
        (Capacity(4, True), (2, 2, 2), 0),
        (Capacity(4, True), (1, 3, 2), 1),
    ],
    ids=["objects", "equal sizes", "unequal sizes"],
)
def test_a_policy_may_decline_only_outside_the_papers_model(capacity, sizes, declined):
    loop = Cache(Picky(PolicyContext(capacity, 0, random.Random(1))))
    for key, size in enumerate(sizes):
        loop.admit(key, size)
    assert (loop.declined, loop.evictions, 2 in loop.weights) == (
        declined,
        1 - declined,
        not declined,
    )


def test_a_policy_that_cannot_decline_hears_of_residents_only():
    class Curious(Lru):
        def candidates(self, incoming):
            return [incoming, *self._order]

        def evict(self, incoming, answers):
            assert set(answers) <= set(self._order)
            return super().evict(incoming, answers)

    assert simulate(wide(1), policy=Curious, capacity="20kB").evictions > 0


def test_a_predictor_is_asked_only_about_keys_that_it_has_observed():
    class Strict(Predictor):
        def observe(self, key, size, now):
            vars(self).setdefault("last", {})[key] = now

        def predict(self, keys, now):
            return [now - self.last[key] for key in keys]

    assert simulate(wide(1), policy="pooled-query", predictor=Strict, capacity="20kB").queries > 0


@pytest.mark.parametrize("save", ["requests", "bytes"])
@pytest.mark.parametrize("options", [{"predictor": Constant}, {"budget": 0}], ids=["NaN", "silent"])
@pytest.mark.parametrize("seed", range(3))
def test_without_answers_pooled_query_is_gdsf(save, options, seed):
    ours, theirs = (
        simulate(wide(seed), policy=f"{name}:save={save}", capacity="8kB", **options)
        for name in ("pooled-query", "gdsf")
    )
    assert (ours.misses, ours.evictions, ours.declined) == (
        theirs.misses,
        theirs.evictions,
        theirs.declined,
    )
    assert ours.declined > 0


@given(
    st.integers(0, 999),
    st.integers(200, 30_000),
    st.sampled_from([1, 2, 8]),
    st.sampled_from(["reversed", f"{Wild.__module__}:Wild"]),
)
def test_the_ledger_holds_for_any_oracle(seed, size, budget, oracle):
    trace, capacity = wide(seed), f"{size}B"
    misses, allowed = allowance(trace, capacity, oracle, budget=budget)
    assert misses <= allowed
    ours = run(trace, "pooled-query:save=bytes", capacity, oracle, budget)
    shadow = run(trace, "gdsf:save=bytes", capacity)
    assert ours.missed_bytes <= 1.02 * shadow.missed_bytes + 1.1 * size + 11


@pytest.mark.parametrize("policy", ["gdsf", "gdsf:save=bytes", "pooled-query"])
def test_keys_that_were_popular_long_ago_do_not_keep_newcomers_out(policy):
    keys = [*range(100)] * 3 + [*range(100, 150)] * 100
    trace = Trace.of(keys, {str(key): 1000 + key % 7 for key in keys})
    assert simulate(trace, policy=policy, capacity="100400B", budget=0).misses < 200


def test_perfect_answers_about_newcomers_have_no_error():
    result = simulate(
        wide(1), policy="pooled-query", predictor="perfect", capacity="8kB", analyze=True
    )
    assert (result.analysis.eta, result.analysis.inversions) == (0, 0)


def test_a_shadow_takes_a_change_of_size_as_a_miss():
    board = Scoreboard(Capacity(30, True), 1)
    board.record(array("Q", [1, 2, 1, 2, 1]), array("Q", [1, 1, 20, 20, 20]))
    assert board.shadow_misses["lru"] == 5


def test_a_late_answer_is_used_unless_its_key_was_hit_meanwhile():
    def victim(hit_meanwhile):
        loop = build_cache(parse_policy("pooled-query"), Capacity(4), 4)
        for key in range(4):
            loop.admit(key, 1)
        asked = loop.ask(9)
        if hit_meanwhile:
            loop.hit(2)
        loop.hear_late(asked, [{2: 900, 3: 500}.get(key, 1) for key in asked])
        return loop.admit(9, 1)

    assert (victim(False), victim(True)) == ([2], [3])


def fewest_misses(trace, capacity):
    """By brute force, where any object may be declined."""
    costs = {frozenset(): 0}
    for key in trace.keys:
        following = {}
        for held, cost in costs.items():
            pool = held | {key}
            subsets = chain(*(combinations(pool, n) for n in range(len(pool) + 1)))
            for kept in map(frozenset, subsets):
                if sum(map(trace.size_of.get, kept)) <= capacity:
                    following[kept] = min(following.get(kept, len(trace)), cost + (key not in held))
        costs = following
    return min(costs.values())


def live_board(trace, capacity):
    board = Scoreboard(Capacity.parse(capacity), 1)
    for start in range(0, len(trace), 64):
        keys = trace.keys[start : start + 64]
        board.record(array("Q", keys), array("Q", map(trace.size_of.get, keys)))
    return board


@given(st.lists(st.integers(1, 6), max_size=25), st.integers(1, 30))
def test_the_lower_bound_is_at_most_the_true_optimum(keys, capacity):
    trace = Trace.of([1, 2, *keys], {str(key): key * key for key in range(1, 7)})
    bound = simulate(trace, policy="lru", capacity=f"{capacity}B").lower_bound_misses
    assert len(trace.names) <= bound <= fewest_misses(trace, capacity)
    assert live_board(trace, f"{capacity}B").lower_bound_misses <= fewest_misses(trace, capacity)


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize("size", [None, 100], ids=["unequal", "equal"])
def test_no_policy_gets_below_the_bound_and_only_an_optimum_is_called_exact(name, size):
    trace = wide(4)
    if size is not None:
        trace = replace(trace, sizes=np.full(len(trace.names), size))
    result = simulate(trace, policy=name, predictor="perfect", capacity="3kB")
    assert result.misses >= result.lower_bound_misses
    assert (
        result.optimal_exact
        == (size is not None)
        == (result.lower_bound_misses == result.optimal_misses)
    )


@pytest.mark.parametrize("case", range(8))
@pytest.mark.slow
def test_gdsf_and_the_bounds_agree_with_the_published_counts(case):
    trace, capacity, peers = web_cases("requests")[case]
    result = simulate(trace, policy="gdsf", capacity=capacity)
    assert result.misses == pytest.approx(int(peers["gdsf"]), rel=0.02)
    assert result.lower_bound_misses == int(peers["bound"])
    board = live_board(trace, capacity)
    assert board.lower_bound_misses == pytest.approx(int(peers["bound"]), rel=0.02)
    assert board.shadow_misses["gdsf"] == result.misses
    assert board.optimal_misses == pytest.approx(result.optimal_misses, rel=0.15)


@pytest.mark.slow
def test_pooled_query_beats_gdsf_on_the_web():
    found = [(run(t, "pooled-query", c, "learned").misses, p) for t, c, p in web_cases("requests")]
    assert fmean(misses / int(peers["lru"]) for misses, peers in found) <= 0.535
    assert all(misses <= 1.05 * int(peers["gdsf"]) for misses, peers in found)


@pytest.mark.slow
def test_pooled_query_saves_bytes_on_the_web_if_asked_to():
    shares = [
        run(trace, "pooled-query:save=bytes", capacity, "learned").missed_bytes / int(peers["lru"])
        for trace, capacity, peers in web_cases("bytes")
    ]
    assert fmean(shares) <= 0.91


@pytest.mark.parametrize("case", range(8))
@pytest.mark.slow
def test_the_worst_advice_stays_within_the_allowance_on_the_web(case):
    trace, capacity, peers = web_cases("requests")[case]
    misses, allowed = allowance(trace, capacity, "reversed")
    assert int(peers["gdsf"]) < misses <= allowed
