"""Guard's two guarantees."""

import csv
from statistics import fmean

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.needs import shared
from tests.support.runs import real_trace, run, skewed


@given(st.lists(st.integers(0, 8), min_size=1, max_size=80), st.integers(1, 6))
def test_with_perfect_predictions_it_is_optimal(keys, k):
    assert run(keys, "guard", k, "perfect").misses == run(keys, "belady", k).misses


@pytest.mark.parametrize(
    ("keys", "k"), [(list(range(21)) * 100, 20), (list(range(5)) * 300, 4), (skewed(1), 60)]
)
def test_with_the_worst_predictions_it_keeps_its_bound(keys, k):
    bound = 2 * sum(1 / n for n in range(1, k)) + 2
    evictions = fmean(run(keys, "guard", k, "reversed", seed=seed).evictions for seed in range(3))
    assert evictions <= bound * run(keys, "belady", k).evictions
    assert evictions < run(keys, "blind-oracle", k, "reversed").evictions


@pytest.mark.slow
@pytest.mark.parametrize("case", range(2))
def test_it_equals_belady_on_citi_bike(case):
    row = list(csv.DictReader(shared("traces/peers.csv").read_text().splitlines()))[case]
    tally = run(real_trace(row["trace"]), "guard", row["capacity"], "perfect")
    assert tally.misses == int(row["belady"])
