import csv

import pytest

import parsicache
from tests.support.processes import cli, cli_json
from tests.support.runs import skewed

SWEEP = ("simulate", "synthetic", "lower-bound:k=8,phases=5", "--capacity", "6,50%", "--runs", 2)
SWEEP += ("--policy", "lru,adaptive-query,naive-query:epsilon=0.5", "--budget", "2,4")
SWEEP += ("--predictor", "mean,noisy:sigma=1")


def test_a_sweep_runs_each_combination_that_differs_the_same_on_any_number_of_cores():
    runs = cli_json(*SWEEP)
    assert runs == cli_json(*SWEEP, "--jobs", 1)
    cases = {(run["trace"], run["capacity"]) for run in runs}
    assert len(runs) == len(cases) * 2 * (1 + 4 + 2)
    assert {run["clairvoyant"] for run in runs if run["predictor"] == "noisy:sigma=1"} == {True}


def test_csv_has_the_figures_of_json():
    arguments = ("simulate", "synthetic:requests=2000", "--analyze", "--policy", "random-marker")
    (row,) = csv.DictReader(cli(*arguments, "--csv").stdout.splitlines())
    (run,) = cli_json(*arguments)
    assert list(row) == list(run)
    assert int(row["misses"]) == run["misses"]
    assert sum(int(n) * count for n, count in run["chain_lengths"].items()) == run["evictions"]


def test_the_table_gives_the_spread_over_seeds_and_labels_clairvoyance():
    shown = cli("simulate", "synthetic", "--runs", 3, "--predictor", "perfect").stdout
    assert "±" in shown
    assert "perfect (clairvoyant)" in shown


def test_sizes_give_a_byte_miss_ratio_and_only_a_baseline():
    trace = parsicache.Trace.of("abab", {"a": 10, "b": 30})
    result = parsicache.simulate(trace, policy="lru", capacity="20B")
    assert (result.misses, result.byte_miss_ratio, result.optimal_exact) == (3, 70 / 80, False)
    assert result.competitive_ratio is None


def test_a_policy_that_needs_every_prediction_is_charged_one_a_request():
    result = parsicache.simulate(parsicache.Trace.of("abcabc"), policy="blind-oracle", capacity=2)
    assert (result.queries, result.budget) == (6, None)
    assert result.keys_asked == 2 * result.oracle_calls


def test_the_api_is_what_it_exports():
    assert all(getattr(parsicache, name) for name in parsicache.__all__)
    with pytest.raises(parsicache.InputError, match="not a subclass"):
        parsicache.simulate(parsicache.Trace.of("a"), capacity=1, policy=dict)


@pytest.mark.parametrize("policy", ["pooled-query", "gdsf", "belady"])
@pytest.mark.parametrize("capacity", ["2000B", "9000B", "30"])
def test_no_policy_is_said_to_beat_the_optimum(policy, capacity):
    trace = skewed(1, sized=True)
    result = parsicache.simulate(trace, capacity=capacity, policy=policy, predictor="perfect")
    assert result.competitive_ratio >= 1
