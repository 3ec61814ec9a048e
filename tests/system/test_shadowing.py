"""Other people's modules that are named like our top-level packages."""

import os
import subprocess
import sys

import pytest

from parsicache.shadowing import PACKAGES
from tests.support.processes import cli

SIMULATE = ("simulate", "synthetic:requests=200", "--capacity", 20, "--policy")
API = (
    "import parsicache as p; print(p.simulate(p.Trace.of('aba'), capacity=2, policy='lru').misses)"
)


def first_on_the_path(directory, file):
    (directory / file).parent.mkdir(exist_ok=True)
    (directory / file).write_text("raise SystemExit('it was run')")
    return os.environ | {"PYTHONPATH": str(directory)}


@pytest.mark.parametrize("file", [*(f"{name}.py" for name in PACKAGES), "proxy/__init__.py"])
def test_a_command_names_the_file_in_one_line(tmp_path, file):
    done = cli("demo", env=first_on_the_path(tmp_path, file))
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert f"{tmp_path / file} shadows" in line and "an environment of its own" in line


def test_a_program_is_told_likewise(tmp_path):
    environment = first_on_the_path(tmp_path, "policies.py")
    done = subprocess.run([sys.executable, "-Pc", API], env=environment, capture_output=True)
    assert done.stderr.decode().splitlines()[-1].startswith(f"ImportError: {tmp_path}/policies.py")


def test_what_needs_no_proxy_runs_beside_another(tmp_path):
    environment = first_on_the_path(tmp_path, "proxy.py")
    assert cli(*SIMULATE, "lru", env=environment).returncode == 0
    assert subprocess.check_output([sys.executable, "-Pc", API], env=environment) == b"2\n"


def test_a_plug_in_named_like_one_of_our_packages_is_explained(tmp_path):
    (tmp_path / "policies.py").write_text("class Mine: ...")
    assert "so rename your module" in cli(*SIMULATE, "policies:Mine", cwd=tmp_path).stderr
