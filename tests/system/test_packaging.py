import json
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.support.needs import ROOT
from tests.support.twins import needs_kernels


@pytest.mark.parametrize(
    ("variables", "runs_on"),
    [
        pytest.param({}, "compiled kernels", marks=needs_kernels),
        ({"CC": "false"}, "install a C compiler"),
    ],
    ids=["a compiler", "none"],
)
def test_a_wheel_of_the_images_files_runs_the_demo_from_any_directory(tmp_path, variables, runs_on):
    source, site, elsewhere = (tmp_path / name for name in ("source", "site", "elsewhere"))
    source.mkdir()
    for line in (ROOT / "Dockerfile").read_text().splitlines():
        for name in line.split()[1:-1] if line.startswith("COPY") and "--from" not in line else ():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    install = ["install", "-q", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    subprocess.run(
        [sys.executable, "-m", "pip", *install, source], env=os.environ | variables, check=True
    )
    elsewhere.mkdir()
    (elsewhere / "proxy.py").write_text("raise SystemExit('shadowed')")
    # -S leaves out the checkout, so a module missing from the wheel cannot be found there.
    environment = os.environ | {"PYTHONPATH": f"{site}{os.pathsep}{sysconfig.get_path('purelib')}"}
    environment.pop("PARSICACHE_KERNELS", None)

    def parsicache(*arguments):
        command = [sys.executable, "-S", site / "bin/parsicache", *arguments]
        return subprocess.check_output(command, cwd=elsewhere, env=environment, text=True)

    assert runs_on in parsicache("--version")
    report = json.loads(parsicache("demo", "--limit", "300", "--json"))
    assert (report["trace"], report["requests"], report["errors"]) == ("synthetic", 300, 0)
    assert (site / "proxy/admin/live.html").exists()
    assert (site / "parsicache/config/starters/site.toml").exists()
