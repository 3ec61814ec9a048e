"""What a test needs from outside. Without it the test skips; in CI it fails."""

import importlib
import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def lacking(what):
    if os.environ.get("CI") == "true":
        pytest.fail(f"CI needs {what}")
    pytest.skip(f"needs {what}")


def shared(name):
    path = ROOT.parent / "shared" / name
    return path if path.exists() else lacking(f"../shared/{name}")


def program(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    return found or lacking(f"{name} on PATH")


def library(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return lacking(f"the Python package {name}; see requirements-peers.txt")
