import pytest

from tests.support.needs import shared
from tests.support.processes import cli, cli_json


@pytest.mark.slow
def test_table_1_is_within_8_percent_of_the_published_one():
    found = cli_json("paper", shared("traces/citibike-2018-08.txt.xz"), "--runs", 3)
    assert len(found["table"]) == 45
    for cell in found["table"]:
        if cell["algorithm"] == "RobustOracle":
            assert cell["ratio"] <= 1.08 * cell["published"], cell
        else:
            assert cell["ratio"] == pytest.approx(cell["published"], rel=0.08), cell
    ours, upper, lower = found["lower_bound"].values()
    for (ratio, queries), (most_ratio, most_queries) in zip(ours, upper, strict=True):
        assert ratio <= most_ratio
        assert queries <= most_queries
        assert all(queries >= least for at, least in lower if ratio <= at)


def test_it_draws_its_figures_and_names_trivial_traces(tmp_path):
    traces = ("synthetic:requests=600", "synthetic:stations=20")
    done = cli("paper", *traces, "--capacity", 50, "--runs", 1, cwd=tmp_path)
    assert "left out as trivial, with at most k keys: synthetic:stations=20" in done.stdout
    for name in ("figure-1.png", "lower-bound.png"):
        assert (tmp_path / "figures" / name).read_bytes().startswith(b"\x89PNG")
