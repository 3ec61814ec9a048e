"""Whether the compiled kernels are in use. They only add speed: each has a twin in plain Python.

`setup.py` builds all of them or none, so this package's own stands for the others.
"""

import importlib
import os
from functools import cache
from typing import Literal

from policies.errors import InputError
from policies.spec import SWITCHES

SWITCH = "PARSICACHE_KERNELS"

State = Literal["compiled", "off", "missing"]

_DESCRIPTIONS: dict[State, str] = {
    "compiled": "compiled kernels",
    "off": f"plain Python, which is slower: unset {SWITCH} to use the compiled kernels",
    "missing": (
        "plain Python, which is slower: for the compiled kernels, install a C compiler and "
        "Python's headers, then install parsicache again"
    ),
}


def state() -> State:
    setting = os.environ.get(SWITCH) or "on"
    if setting.lower() not in SWITCHES:
        raise InputError(f"{SWITCH} must be on or off, not {setting!r}")
    if not _are_built():
        return "missing"
    return "compiled" if SWITCHES[setting.lower()] else "off"


def in_use() -> bool:
    return state() == "compiled"


def description() -> str:
    """What is in use and, unless that is the fast one, how to get it."""
    return _DESCRIPTIONS[state()]


@cache
def _are_built() -> bool:
    try:
        importlib.import_module("policies.compiled.caches")
    except ImportError:
        return False
    return True
