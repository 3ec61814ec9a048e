"""Telling when another module has taken the name of one of our top-level packages.

Names such as `policies` and `proxy` are common. Python takes the first that it finds on its path,
and an installer lets one distribution's files overwrite another's.
This module imports none of them.
"""

import importlib.util
from collections.abc import Iterable
from pathlib import Path

PACKAGES = ("policies", "oracle_service", "loadgen", "proxy")
SIGNATURE = "This package is part of parsicache."
"""The `__init__.py` of each says so."""


def shadowing_problem(packages: Iterable[str] = PACKAGES) -> str | None:
    """One line about the first of these that is not ours, if there is one."""
    for name in packages:
        spec = importlib.util.find_spec(name)
        if spec is None or spec.origin is None:
            continue
        try:
            content = Path(spec.origin).read_text(errors="replace")
        except OSError:  # It is inside a zip, for example, where it cannot be judged.
            continue
        if SIGNATURE not in content:
            return (
                f"{spec.origin} shadows parsicache's own package {name!r}. Rename it if it is "
                "yours, or install parsicache in an environment of its own, with venv or pipx"
            )
    return None
