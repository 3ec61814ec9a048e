"""Each policy's colour, for the live page, the reports and the dashboard.

A colour depends on the policy's name and parameters alone, never on what is drawn beside it. Only
a second line of one policy in a report takes another. All can be seen on white and on black.
"""

import colorsys
import math
import re
from collections.abc import Sequence
from itertools import product
from random import Random

BOUND = "lower-bound"
COLOURS = {
    # The most used have Okabe and Ito's colours, which colour-blind readers can tell apart.
    "pooled-query": "#0072b2",
    "adaptive-query": "#d55e00",
    "gdsf": "#e69f00",
    "s3fifo": "#009e73",
    "sieve": "#56b4e9",
    "random-marker": "#cc79a7",
    "lru": "#8a4fd0",
    "belady": "#707070",
    BOUND: "#969696",
    "guard": "#a5004b",
    "blind-oracle": "#2d6900",
    "lv-marker": "#69d200",
    "rohatgi-marker": "#ff78ff",
    "robust-oracle": "#968700",
    "naive-query": "#ff9696",
    "fifo": "#69d2a5",
    "libcachesim:name=ARC": "#964b00",
    "libcachesim:name=LIRS": "#005f64",
    "libcachesim:name=W-TinyLFU": "#e11e78",
    "libcachesim:name=LHD": "#3c3cd2",
    "libcachesim:name=3L-Cache": "#960096",
    "libcachesim:name=LRB": "#d2a5e1",
}
_LEAST_DISTANCE = 60
"""In RGB. Thin lines whose colours are closer than this look the same."""


def colour_of(policy: str) -> str:
    """A policy that is not in the table gets a colour from its name, unlike any in the table."""
    name = _canonical(policy)
    for known, colour in COLOURS.items():
        if _canonical(known) == name:
            return colour
    rng = Random(name.encode(errors="replace"))
    while True:
        rgb = colorsys.hls_to_rgb(rng.random(), 0.3 + 0.35 * rng.random(), 0.3 + 0.6 * rng.random())
        colour = _hex(rgb)
        if not _is_pale(rgb) and not any(look_alike(colour, taken) for taken in COLOURS.values()):
            return colour


def told_apart(colours: Sequence[str]) -> list[str]:
    """Replace each repeat of a colour by the one that is least like all the others."""
    shades = product([hue / 24 for hue in range(24)], (0.25, 0.4, 0.55), (0.55, 0.95))
    palette = [_hex(rgb) for each in shades if not _is_pale(rgb := colorsys.hls_to_rgb(*each))]
    chosen: list[str] = []
    for colour in colours:
        if colour in chosen:
            colour = max(palette, key=lambda c: min(_distance(c, t) for t in (*colours, *chosen)))
        chosen.append(colour)
    return chosen


def look_alike(one: str, other: str) -> bool:
    return _distance(one, other) < _LEAST_DISTANCE


def _distance(one: str, other: str) -> float:
    return math.dist(bytes.fromhex(one[1:]), bytes.fromhex(other[1:]))


def _hex(rgb: Sequence[float]) -> str:
    return "#" + bytes(round(255 * part) for part in rgb).hex()


def _is_pale(rgb: Sequence[float]) -> bool:
    return 0.3 * rgb[0] + 0.6 * rgb[1] + 0.1 * rgb[2] > 0.62


def _canonical(policy: str) -> str:
    """`S3-FIFO` is `s3fifo`, and the order of parameters does not matter."""
    return ",".join(sorted(re.split("[:,]", re.sub(r"[\s_-]", "", policy.lower()))))
