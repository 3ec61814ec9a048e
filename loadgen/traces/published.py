"""The traces that researchers have published, in the layouts of `loadgen/logs/layouts.py`."""

import re
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from loadgen.logs.layouts import PUBLISHED, Published
from loadgen.traces.builder import Builder, Codes
from loadgen.traces.layout import find_header
from loadgen.traces.options import ReadOptions
from loadgen.traces.text import Text
from loadgen.traces.times import SECOND
from policies.errors import InputError

MAX_REPEATS = 10**6
"""Requests that one row may stand for."""
MAX_SIZE = 2**48


def published_format(text: Text, options: ReadOptions) -> str | None:
    lines = [line.strip() for line in text.sample if line.strip()]
    shown = lines[:-1] or lines  # The last may be cut.
    for name, layout in PUBLISHED.items():
        if _has_header(layout):
            matches = _header_of(text, options, layout) is not None
        else:
            matches = bool(shown) and all(re.fullmatch(layout.looks_like, line) for line in shown)
        if matches and (layout.blocks is None or _are_numbered(shown)):
            return name
    return None


def read_published(text: Text, builder: Builder) -> None:
    name, layout, number = builder.format, PUBLISHED[builder.format], 0
    codes, delimiter, title_lines = Codes(builder, str.strip), layout.delimiter, 0
    header: list[str] = []
    if _has_header(layout):
        if (found := _header_of(text, builder.options, layout)) is None:
            raise InputError(f"{text.name} lacks the header of a {name} trace: {layout.looks_like}")
        delimiter, title_lines, header = found
    for block in text.blocks():
        requests: list[tuple[int, int, int, int]] = []
        for line in block:
            number += 1
            cells = _cells(line, delimiter, layout)
            if number <= title_lines or not any(cells) or cells == header:
                continue
            try:
                asked = _requests(layout, _cell_getter(cells, header))
            except (ValueError, LookupError, OverflowError):
                raise InputError(
                    f"{text.name}, line {number}: this is no row of a {name} trace: {line[:80]!r}"
                ) from None
            builder.skipped["not a read"] += not asked
            requests += [(codes[key], size, time, count) for key, size, time, count in asked]
        if requests:
            keys, sizes, times, counts = np.array(requests, np.int64).T
            timed = layout.time is not None and (not header or layout.time in header)
            builder.add(
                np.repeat(keys, counts),
                np.repeat(times, counts) if timed else None,
                None if layout.size is None else np.repeat(sizes, counts),
            )
    if text.unterminated:
        builder.note("its last line has no line break; check that it was not cut off")


def _header_of(
    text: Text, options: ReadOptions, layout: Published
) -> tuple[str, int, list[str]] | None:
    """Its delimiter, its line, and its names as the layout spells them."""
    needed = layout.looks_like.split(", ")
    if (found := find_header(text, options, needed[-1])) is None:
        return None
    names = [re.sub(r"\W+", "_", cell.strip().lower()) for cell in found[2]]
    return (found[0], found[1], names) if set(needed) <= set(names) else None


def _requests(
    layout: Published, cell: Callable[[int | str], str]
) -> list[tuple[str, int, int, int]]:
    """Each key with its size, its time and how often it is asked for. Raises ValueError."""
    if layout.operation is not None:
        if not (operation := cell(layout.operation).lower())[:1].isalpha():
            raise ValueError
        if operation not in layout.reads:
            return []
    key = ":".join(map(cell, layout.key))
    size = 0 if layout.size is None else int(cell(layout.size))
    ticks = 0 if layout.time is None else float(cell(layout.time) or 0) - layout.ticks_at_1970
    time = round(ticks * layout.seconds_per_tick * SECOND)
    count = int(cell(column)) if (column := layout.repeats or layout.blocks) else 1
    if not (key and 0 <= count <= MAX_REPEATS and 0 <= size <= MAX_SIZE and 0 <= time < 2**62):
        raise ValueError
    if layout.blocks is None:
        return [(key, size, time, count)] * bool(count)
    return [(str(block), size, time, 1) for block in range(int(key), int(key) + count)]


def _cells(line: str, delimiter: str | None, layout: Published) -> list[str]:
    cells = [cell.strip().strip('"') for cell in line.split(delimiter)]
    if layout.width is not None and (extra := len(cells) - layout.width) > 0:
        place = int(layout.key[0])
        cells[place : place + extra + 1] = [",".join(cells[place : place + extra + 1])]
    return cells


def _cell_getter(cells: list[str], header: list[str]) -> Callable[[int | str], str]:
    """A column that the header lacks is empty."""
    named = dict(zip(header, cells, strict=bool(header)))
    return lambda column: cells[column] if isinstance(column, int) else named.get(column, "")


def _has_header(layout: Published) -> bool:
    return isinstance(layout.key[0], str)


def _are_numbered(lines: list[str]) -> bool:
    """Four numbers a line could be any table, but ARC's last column counts its rows."""
    counts = [int(line.split()[-1][:18]) for line in lines]
    return len(counts) > 2 and all(after == before + 1 for before, after in pairwise(counts))
