"""The lifetimes that a trace records, in seconds. NaN stands for one that a row does not give."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from loadgen.logs.log import Facts

COLUMN_NAMES = ("ttl", "lifetime", "maxage")
"""In lower case, and without marks."""
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.\s'’])\d{3}(?:\1\d{3})*(?:(?!\1)[,.]\d+)?")


def number_in(cell: str, decimal_mark: str) -> float:
    """Read a number whose thousands may be set apart, as a spreadsheet writes it."""
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != decimal_mark:
        cell = cell.replace(grouped[1], "")
    return float(cell.replace(decimal_mark, "."))


def seconds_in(cell: str, decimal_mark: str) -> float:
    try:
        return seconds if (seconds := number_in(cell, decimal_mark)) >= 0 else math.nan
    except ValueError:
        return math.nan


def lifetime_in(facts: Facts) -> float:
    """What a logged response gives a shared cache. It is 0 if none may reuse it unchecked."""
    if facts.result:  # From parsicache's own log.
        return facts.lifetime or 0.0
    fields = dict(facts.response or ())
    directives = fields.get("cache-control", "").lower()
    if re.search(r"\b(?:no-store|no-cache|private)\b(?!=)", directives):
        return 0.0
    for name in ("s-maxage", "max-age"):
        if found := re.search(rf'\b{name}="?(\d{{1,12}})', directives):
            return float(found[1])
    return max(0.0, float(fields["expires"])) if "expires" in fields else math.nan


def completed(
    lifetimes: NDArray[np.float64], codes: NDArray[np.uint32]
) -> NDArray[np.float64] | None:
    """Give each request a lifetime: its own, or its key's latest, or first, or else no end.

    None if no request has one.
    """
    known = ~np.isnan(lifetimes)
    if known.all() or not known.any():
        return lifetimes if known.any() else None
    latest = dict(zip(codes[known][::-1].tolist(), lifetimes[known][::-1].tolist(), strict=True))
    filled = []
    for code, lifetime in zip(codes.tolist(), lifetimes.tolist(), strict=True):
        if not math.isnan(lifetime):
            latest[code] = lifetime
        filled.append(latest.get(code, math.inf))
    return np.array(filled)
