"""`--history` and the predictors that came with it, live."""

import json

import pytest

from oracle_service.scoreboard import SHADOWS
from tests.support.models import serving_model
from tests.support.needs import ROOT
from tests.support.processes import cli, cli_json, metric
from tests.support.runs import skewed


@pytest.fixture
def traces(tmp_path):
    """A trace and its history, whose sizes differ for the same keys."""
    paths = tmp_path / "august.csv", tmp_path / "july.csv"
    for seed, path in enumerate(paths, 1):
        keys = skewed(seed, 600, 60).codes.tolist()
        rows = (f"{10**9 + n},{key},{seed + key},{n + key}\n" for n, key in enumerate(keys))
        path.write_text("time,key,size,next\n" + "".join(rows))
    return paths


@pytest.mark.parametrize(
    "options",
    [
        (),
        ("--policy", "pooled-query"),
        ("--policy", "pooled-query", "--predictor", "pleco", "--capacity", "400B"),
        ("--predictor", "column:name=next"),
        ("--predictor", "tests.support.models:Model", "--describe-requests"),
        ("--predictor", "URL", "--describe-requests"),
    ],
    ids=str,
)
def test_live_equals_simulated_and_the_history_is_named(traces, options):
    with serving_model() as server:
        named = [server.url if each == "URL" else each for each in options]
        arguments = ("--trace", traces[0], "--history", traces[1], "--capacity", 12, *named)
        live = cli_json("demo", *arguments, cwd=ROOT)
    assert live["equals_simulator"] and live["queries"] and live["history"] == str(traces[1])
    assert {each["policy"] for each in live["simulated"]} >= set(SHADOWS)
    assert options or live["predictor"] == "rate"


def test_an_oracle_of_its_own_takes_a_history_and_keeps_its_default(processes, traces):
    oracle = processes.parsicache("oracle", "--trace", traces[0], "--history", traces[1])
    options = ("--capacity", 12, "--oracle", oracle.url, "--allow-experiments")
    proxy = processes.proxy(processes.parsicache("origin").url, *options)
    cli_json("replay", traces[0], "--target", proxy.url, "--experiment", proxy.admin)
    simulate = ("simulate", traces[0], "--capacity", 12, "--policy", "adaptive-query", "--json")
    (cold,), (informed,) = (
        json.loads(cli(*simulate, *more).stdout) for more in ((), ("--history", traces[1]))
    )
    stats = proxy.stats()
    assert stats["oracle"]["predictor"] == informed["predictor"] == "mean"
    assert stats["policy_misses"] == informed["misses"] != cold["misses"]
    assert metric(oracle.url, "parsicache_history_accesses", history=str(traces[1])) == 600
