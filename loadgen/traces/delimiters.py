"""Telling from a file's first lines whether it is a table, and what separates its fields."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

from loadgen.traces.text import Text

DELIMITERS = "\t;,|"

is_number = re.compile(r"\s*(?:-|[-+]?\d[\d.,:/ TZ+-]*)\s*").fullmatch
_is_data = re.compile(r"^\s*(?:[-+]?\d|/)|://|\d:\d\d|\w:\S|[={]| /\w|.{80}").search
_MOST = 0.8
_MAX_HEADINGS = 4

Row = list[str]


class SoundTable(NamedTuple):
    """A table with a row of names, below which every row has as many fields."""

    delimiter: str
    headings: list[tuple[int, Row]]
    """The rows that may be its header, by line. Those after the first may name groups or units."""


def sound_table(text: Text, delimiter: str | None = None) -> SoundTable | None:
    """Of several delimiters that fit, the one whose header comes first counts."""
    found = filter(None, (_sound_table(text, each) for each in delimiter or DELIMITERS + " "))
    return min(found, key=lambda table: table.headings[0][0], default=None)


def _sound_table(text: Text, delimiter: str) -> SoundTable | None:
    rows, width = list(first_rows(text, delimiter)), usual_width(text, delimiter)
    full = (n for n, (_, row) in enumerate(rows) if len(row) == width and sum(map(bool, row)) > 1)
    rows = rows[next(full, len(rows)) :]
    if len(rows) > 2 and len(rows[-1][1]) < width:  # The sample or the file may end within it.
        rows.pop()
    if len(rows) < 2 or any(len(row) != width for _, row in rows):
        return None
    if delimiter == " " and not _has_numbers([row for _, row in rows[1:]]):
        return None
    headings = list(takewhile(lambda found: not any(map(_is_data, found[1])), rows))
    if len(headings) == len(rows) or len(headings) > _MAX_HEADINGS:  # Its data are words too.
        del headings[1:]
    return SoundTable(delimiter, headings) if headings else None


def table_delimiter(text: Text) -> str | None:
    """What separates the fields, if this looks like a table and not like one key a line."""
    if sound := sound_table(text):
        return sound.delimiter
    for delimiter in DELIMITERS + " ":
        rows = [row for _, row in first_rows(text, delimiter)]
        rows = rows[len(rows) // 3 :]  # Past any title.
        if sum(len(row) > 1 for row in rows) < _MOST * len(rows) or not rows:
            continue
        if delimiter != " ":
            return delimiter
        width = usual_width(text, delimiter)
        even = [row for row in rows if len(row) == width]
        if _has_numbers(even) and len(even) >= _MOST * len(rows):
            return delimiter
    return None


def first_rows(text: Text, delimiter: str) -> Iterator[tuple[int, Row]]:
    """The first rows that are not empty, each with the number of its last line."""
    lines = [line.strip(" \n") + "\n" for line in text.sample]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader if "".join(row).strip())
    except csv.Error:
        return


def usual_width(text: Text, delimiter: str) -> int:
    widths = Counter(len(row) for _, row in first_rows(text, delimiter))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _has_numbers(rows: list[Row]) -> bool:
    """Whether some column holds only numbers, which running text would not."""
    return any(all(map(is_number, column)) for column in zip(*rows, strict=True))
