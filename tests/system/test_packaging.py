import json
import os
import shutil
import subprocess
import sys
import sysconfig

from tests.support.needs import ROOT


def test_a_wheel_of_the_images_files_runs_the_demo_from_any_directory(tmp_path):
    source, site, elsewhere = (tmp_path / name for name in ("source", "site", "elsewhere"))
    source.mkdir()
    for line in (ROOT / "Dockerfile").read_text().splitlines():
        for name in line.split()[1:-1] if line.startswith("COPY") else ():
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    install = ["install", "-q", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", *install, source], check=True, capture_output=True)
    elsewhere.mkdir()
    (elsewhere / "proxy.py").write_text("raise SystemExit('shadowed')")
    # -S leaves out the checkout, so a module missing from the wheel cannot be found there.
    environment = os.environ | {"PYTHONPATH": f"{site}{os.pathsep}{sysconfig.get_path('purelib')}"}
    command = [sys.executable, "-S", site / "bin/parsicache", "demo", "--limit", "300", "--json"]
    done = subprocess.run(command, cwd=elsewhere, env=environment, capture_output=True, check=True)
    report = json.loads(done.stdout)
    assert (report["trace"], report["requests"], report["errors"]) == ("synthetic", 300, 0)
