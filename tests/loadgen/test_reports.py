import base64
import re
import subprocess
import sys
from itertools import combinations

import pytest

from loadgen.reports.charts import Chart, Series, looks
from policies.colours import COLOURS, colour_of, look_alike
from tests.support.processes import cli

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
    assert [all(colour_of(name) in chart for name in names) for chart in charts] == [True] * 3


def test_lines_of_one_colour_differ_in_dashes_and_markers():
    drawn = list(looks([Series(f"adaptive-query, mean, b = {b}", POINTS) for b in (1, 2, 4, 8)]))
    distinct = [len({look[part] for look in drawn}) for part in ("color", "linestyle", "marker")]
    assert distinct == [1, 4, 4]


def test_the_papers_table_explains_sigma_and_its_cells(tmp_path):
    trace, report = "synthetic:requests=300,stations=60", tmp_path / "r.html"
    printed = cli("paper", trace, "--capacity", 10, "--runs", 1, "--html", report).stdout
    for text in (printed, report.read_text()):
        assert "σ: the spread of the lognormal noise" in text
        assert "two figures: ours, then the one that the paper published" in text
