import base64
import csv
import lzma
import re
import subprocess
import sys
from itertools import combinations, product
from statistics import fmean, stdev

import pytest

import parsicache
from loadgen.reports.charts import Chart, Series, looks
from loadgen.reports.comparison import compare
from loadgen.simulation.simulator import Setup
from loadgen.simulation.sweep import Run, sweep
from policies.capacity import Capacity
from policies.colours import COLOURS, colour_of, look_alike
from policies.registry import parse_policy
from tests.support.processes import cli, cli_json

TRACE = "synthetic:requests=300,stations=60"
POINTS = [(0.0, 0.0), (1.0, 1.0)]
UNLISTED = ["gdsf:save=bytes", "mine:Own", "libcachesim:name=Cacheus", "naive-query:epsilon=0.1"]


def test_no_policy_looks_like_a_listed_one():
    assert not [pair for pair in combinations(COLOURS.values(), 2) if look_alike(*pair)]
    for name in UNLISTED:
        assert not any(look_alike(colour_of(name), listed) for listed in COLOURS.values())


def test_a_colour_depends_on_neither_spelling_nor_process():
    assert colour_of("S3-FIFO") == COLOURS["s3fifo"]
    assert colour_of("libcachesim:name=wtinylfu") == COLOURS["libcachesim:name=W-TinyLFU"]
    assert colour_of("mine:Own:a=1,b=2") == colour_of("mine:Own:b=2,a=1")
    assert colour_of("mine:Own:a=1,b=2") != colour_of("mine:Own:a=2,b=1")
    script = "from policies.colours import colour_of; print(colour_of('mine:Own'), end='')"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == colour_of(
        "mine:Own"
    )


@pytest.mark.parametrize("names", [["lru", "guard", *UNLISTED], ["mine:Own", "fifo", "lru"]])
def test_a_chart_draws_each_policy_in_its_colour_whatever_is_beside_it(names):
    chart = Chart("title", "x", "y", [Series(f"{name}, mean, b = 8", POINTS) for name in names])
    strokes = dict.fromkeys(re.findall(r"stroke: (#\w{6})", chart.draw("svg").decode()))
    assert [c for c in strokes if c not in ("#000000", "#e4e4e4")] == list(map(colour_of, names))


def test_every_chart_of_a_report_has_the_policies_colours(tmp_path):
    names, report = ["belady", "gdsf:save=bytes", "guard", "lru"], tmp_path / "r.html"
    options = ("--capacity", 10, "--policy", ",".join(names), "--html", report)
    cli("simulate", "synthetic:requests=300,stations=60", *options)
    charts = [
        base64.b64decode(c).decode() for c in re.findall('base64,([^"]+)', report.read_text())
    ]
    assert [all(colour_of(name) in chart for name in names) for chart in charts] == [True] * 6


def sweep_charts(policies, budgets, seeds):
    trace = parsicache.load_trace(TRACE)
    setups = (
        Setup.of(parse_policy(policy), Capacity(10), seed, None, budget)
        for policy, budget, seed in product(policies, budgets, seeds)
    )
    runs = [Run(trace, setup) for setup in dict.fromkeys(setups)]
    return (results := sweep(runs)), compare(runs, results, 1, None)


def test_in_a_sweep_of_ten_budgets_each_line_has_its_own_colour_in_every_chart():
    _, (by_capacity, over_time, by_queries) = sweep_charts(
        ["adaptive-query", "lru", "belady"], range(1, 11), [1]
    )
    colours = [look["color"] for look in looks(by_capacity.series)]
    assert len(colours) == 12
    assert not [pair for pair in combinations(colours, 2) if look_alike(*pair)]
    assert colours == [look["color"] for look in looks(over_time.series)]
    assert len({look["marker"] for look in looks(over_time.series[:10])}) == 10
    assert by_queries.series[0].labels == [str(budget) for budget in range(1, 11)]


def test_charts_show_the_mean_and_the_spread_over_seeds():
    results, charts = sweep_charts(["random-marker", "adaptive-query"], [2], [1, 2, 3])
    misses = [result.misses for result in results[:3]]
    for chart in charts[1:]:
        line = chart.series[0]
        assert (line.points[-1][1], line.deviations[-1]) == (fmean(misses), stdev(misses))
    assert all(charts[0].series[0].deviations[:3])
    assert all(b"standard deviation over 3 seeds" in chart.draw("svg") for chart in charts)


def test_every_output_records_the_version_and_what_was_run(tmp_path):
    (tmp_path / "plain").write_text(keys := "".join(f"{n * n % 17}\n" for n in range(90)))
    (tmp_path / "packed.xz").write_bytes(lzma.compress(keys.encode()))
    checksum = parsicache.load_trace(tmp_path / "packed.xz").checksum
    assert checksum != parsicache.load_trace(tmp_path / "plain", limit=89).checksum
    options = ("plain", "--capacity", 4, "--html", "r.html")
    table = cli("simulate", *options, "--csv", cwd=tmp_path).stdout.splitlines()
    for row in (*csv.DictReader(table), *cli_json("simulate", *options[:3], cwd=tmp_path)):
        assert (row["version"], row["trace_checksum"]) == (parsicache.__version__, checksum)
    footer = f"parsicache {parsicache.__version__}<br>plain: checksum {checksum}</footer>"
    assert footer in (tmp_path / "r.html").read_text()


def test_several_traces_get_a_mean_for_each_capacity_as_it_was_given():
    options = (
        TRACE,
        "synthetic:requests=500,stations=90",
        "--capacity",
        "20%,5",
        "--policy",
        "lru",
    )
    runs, printed = cli_json("simulate", *options), cli("simulate", *options).stdout
    for given, own in (("20%", runs[::2]), ("5", runs[1::2])):
        row = printed.partition(f"mean of 2 traces, capacity {given}\n")[2].splitlines()[3]
        assert f"{fmean(run['miss_ratio'] for run in own):.2%}" in row
        assert f"{fmean(run['competitive_ratio'] for run in own):.3f}" in row
    assert "mean of" not in cli("simulate", TRACE).stdout


def test_paper_puts_a_users_predictor_beside_its_own():
    found = cli_json("paper", TRACE, "--capacity", 10, "--runs", 2, "--predictor", "mean")
    runs = cli_json("simulate", TRACE, "--capacity", 10, "--runs", 2, "--policy", "adaptive-query")
    cell, ratio = found["table"][-1], fmean(run["competitive_ratio"] for run in runs)
    assert (cell["column"], cell["published"], cell["clairvoyant"]) == ("mean (yours)", None, False)
    assert cell["ratio"] == dict(found["figure"]["mean (yours)"])[8] == ratio
    assert list(found["trace_checksums"].values()) == [runs[0]["trace_checksum"]]


def test_the_papers_table_explains_sigma_and_its_cells(tmp_path):
    trace, report = "synthetic:requests=300,stations=60", tmp_path / "r.html"
    printed = cli("paper", trace, "--capacity", 10, "--runs", 1, "--html", report).stdout
    for text in (printed, report.read_text()):
        assert "σ: the spread of the lognormal noise" in text
        assert "two figures: ours, then the one that the paper published" in text
