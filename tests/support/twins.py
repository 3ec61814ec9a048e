"""Running a test with the compiled kernels and without them."""

import importlib.util
import os
import shutil
import sysconfig
from pathlib import Path
from unittest import mock

import pytest

from policies import kernels

needs_kernels = pytest.mark.skipif(kernels.state() == "missing", reason="needs a C compiler")
each_way = pytest.mark.usefixtures("either_way")


def both_ways(make):
    """What `make` gives with the kernels, and without them."""
    made = []
    for setting in ("on", "off"):
        with mock.patch.dict(os.environ, {kernels.SWITCH: setting}):
            made.append(make())
    return made


def build_problem():
    """Why the tests would not be about the kernels as their sources are now."""
    if kernels.state() == "missing":
        compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC")).split()[0]
        has_compiler = compiler != "false" and shutil.which(compiler)
        if has_compiler or os.environ.get("CI") == "true":
            return "the kernels did not build; `make kernels` shows why"
        return None
    built = Path(importlib.util.find_spec("policies.compiled.caches").origin)
    root = built.parents[2]
    sources = [p for kind in ("pyx", "pxi", "h") for p in root.glob(f"*/compiled/*.{kind}")]
    if edited := [path for path in sources if path.stat().st_mtime > built.stat().st_mtime]:
        return f"{edited[0].relative_to(root)} is newer than the kernels; run `make kernels`"
    return None
