"""The paper's statements, on seeded inputs. docs/paper.md explains the edges."""

import math
from itertools import permutations
from statistics import fmean

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadgen.simulation.analysis import clean_pages, count_inversions
from loadgen.traces.lower_bound import lower_bound
from parsicache import Trace, simulate
from policies.paper.marking import Marking
from policies.registry import POLICIES
from tests.support.runs import brute_force_misses, run, simulation, skewed

requests = st.lists(st.integers(0, 6), min_size=1, max_size=40)
sizes = st.integers(1, 5)
MARKING = [name for name, policy in POLICIES.items() if issubclass(policy, Marking)]


@given(requests, sizes)
def test_belady_equals_brute_force(keys, k):
    assert run(keys, "belady", k).misses == brute_force_misses(keys, k)


@given(requests, sizes)
def test_the_optimum_lies_between_half_the_clean_pages_and_all(keys, k):
    clean, optimal = clean_pages(keys, k), run(keys, "belady", k)
    assert sum(clean) / 2 <= optimal.misses <= sum(clean)
    assert sum(clean[1:]) / 2 <= optimal.evictions <= sum(clean[1:])


@given(st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8)), max_size=70))
def test_inversions_are_counted_as_defined(answers):
    expected = sum(p >= q and a < b for (p, a), (q, b) in permutations(answers, 2))
    assert count_inversions(*np.array(answers, float).reshape(-1, 2).T) == expected


@given(st.dictionaries(st.integers(0, 40), st.floats(-5, 45), max_size=40))
def test_the_error_is_at_least_half_the_inversions_when_arrivals_are_distinct(answers):
    actual, predicted = np.array(list(answers), float), np.array(list(answers.values()))
    assert np.abs(predicted - actual).sum() >= count_inversions(predicted, actual) / 2


def test_that_bound_fails_when_one_arrival_is_asked_about_repeatedly():
    actual, predicted = np.array([1.0, 2.0] * 3), np.full(6, 1.5)
    assert (np.abs(predicted - actual).sum(), count_inversions(predicted, actual)) == (3, 9)


def test_the_analysis_measures_the_error_of_the_answers_that_were_given():
    trace = Trace.of("abcab")  # At time 3, a is 1 away and b is 2; at time 4, b is 1 and c is 2.
    exact, wrong = (
        simulate(trace, capacity=2, policy="blind-oracle", predictor=name, analyze=True).analysis
        for name in ("perfect", "noisy:sigma=0")
    )
    assert (exact.eta, exact.inversions, exact.phases, exact.clean_pages) == (0, 0, 3, 4)
    assert (wrong.eta, wrong.inversions) == (4, 0)


@pytest.mark.parametrize("name", MARKING)
@pytest.mark.parametrize("predictor", ["perfect", "reversed"])
def test_no_marked_page_is_evicted_and_each_clean_page_starts_one_chain(name, predictor):
    trace, k, marked = skewed(4), 25, set()
    sim = simulation(trace, name, k, predictor)
    for now, key in enumerate(trace.keys, 1):
        marked = {key} if len(marked | {key}) > k else marked | {key}
        sim.run(now)
        assert marked <= sim.cache.weights.keys()
    clean = clean_pages(trace.keys, k)
    assert sim.cache.policy.phases == len(clean)
    assert sim.cache.policy.chains_reaching[1] == sum(clean[1:])


@pytest.mark.parametrize("seed", range(5))
def test_a_budget_of_one_is_random_marker_draw_for_draw(seed):
    asking = run(skewed(seed), "adaptive-query", 30, "perfect", budget=1, seed=seed)
    assert asking.misses == run(skewed(seed), "random-marker", 30, seed=seed).misses


@pytest.mark.parametrize("epsilon", [0.05, 0.3, 1])
@pytest.mark.parametrize(
    "trace", [skewed(5), lower_bound(k=40, repeats=False)], ids=["skewed", "bound"]
)
def test_naive_query_asks_at_most_epsilon_times_the_requests(trace, epsilon):
    tally = run(trace, f"naive-query:epsilon={epsilon}", 40, "perfect")
    assert 0 < tally.keys_asked <= epsilon * len(trace)


def mean_chain(k, policy, predictor, budget):
    trace = lower_bound(k=k, phases=80, repeats=False)
    options = {"policy": policy, "predictor": predictor, "budget": budget, "analyze": True}
    return simulate(trace, capacity=k, **options).analysis.mean_chain_length


@pytest.mark.parametrize("k", [16, 256])
def test_naive_querys_chains_depend_on_epsilon_and_not_on_k(k):
    assert mean_chain(k, "naive-query:epsilon=0.25", "perfect", 0) <= 2 + math.log(4) + 0.5


@pytest.mark.parametrize("k", [16, 128, 512])
@pytest.mark.parametrize("budget", [1, 2, 8, 32])
def test_chains_are_short_with_perfect_predictions(k, budget):
    found = mean_chain(k, "adaptive-query:fallback=false", "perfect", budget)
    assert found <= math.log(k, budget + 1) + 3


@pytest.mark.parametrize("k", [64, 512])
def test_only_the_fallback_keeps_chains_logarithmic_with_reversed_predictions(k):
    bound = 2 * math.log(k) + 2  # At most ln k + 1 on advice, then H(k) at random.
    assert mean_chain(k, "adaptive-query", "reversed", 32) <= bound
    assert mean_chain(k, "adaptive-query:fallback=false", "reversed", 32) > 3 * bound


@given(st.integers(2, 7), st.integers(1, 12), st.integers(0, 99), st.booleans())
def test_the_lower_bound_instance_costs_the_optimum_one_miss_a_phase(k, phases, seed, repeats):
    trace = lower_bound(k=k, phases=phases, seed=seed, repeats=repeats)
    assert run(trace, "belady", k).misses == k + phases - 1
    assert clean_pages(trace.keys, k) == [k] + [1] * (phases - 1)


def test_a_marking_policy_misses_the_same_without_the_instances_repeats():
    full, short = (lower_bound(k=8, repeats=repeats) for repeats in (True, False))
    assert run(full, "adaptive-query", 8, "perfect", 2) == run(
        short, "adaptive-query", 8, "perfect", 2
    )


@given(requests, sizes)
def test_blind_and_robust_oracle_are_optimal_with_perfect_predictions(keys, k):
    optimal = run(keys, "belady", k).misses
    assert run(keys, "blind-oracle", k, "perfect").misses == optimal
    assert run(keys, "robust-oracle", k, "perfect").misses == optimal


@pytest.mark.parametrize("predictor", ["reversed", "noisy:sigma=4", "mean"])
def test_the_combiner_stays_within_twice_the_better_of_its_two(predictor):
    excess = []
    for seed in range(4):
        sim = simulation(skewed(seed), "robust-oracle", 60, predictor, seed=seed)
        misses, policy = sim.run().misses, sim.cache.policy
        better = min(policy.blind.misses, policy.marker.misses)
        assert misses <= 2 * better + 60
        excess.append(misses / better)
    assert fmean(excess) < 1.1
