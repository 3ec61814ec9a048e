"""The example in docs/python.md, as it is printed there."""

import re
import subprocess
import sys

from tests.support.needs import ROOT
from tests.support.processes import cli_json


def test_the_documented_plug_ins_give_one_result_from_python_the_simulator_and_live(tmp_path):
    module, script = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    (tmp_path / "mine.py").write_text(module)
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    mine = ("--policy", "mine:AskOldest", "--predictor", "mine:Frequency")
    (run,) = cli_json("simulate", "synthetic", "--capacity", 500, *mine, cwd=tmp_path)
    assert printed.split()[:2] == [str(run["misses"]), str(run["queries"])]
    live = cli_json("demo", "--limit", 1500, "--capacity", 100, *mine, cwd=tmp_path)
    assert live["equals_simulator"]
    assert live["queries"] > 0
