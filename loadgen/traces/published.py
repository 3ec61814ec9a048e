"""Telling and reading the traces that researchers have published."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from loadgen.traces.builder import NO_KEY, Builder, Codes
from loadgen.traces.delimiters import Row, table_delimiter
from loadgen.traces.keys import MARKER, is_marker
from loadgen.traces.layout import find_header, simple
from loadgen.traces.lifetimes import seconds_in
from loadgen.traces.options import ReadOptions
from loadgen.traces.published_layouts import PUBLISHED, Column, Published
from loadgen.traces.rows import MAX_SIZE, byte_count, decimal_mark
from loadgen.traces.text import UNTERMINATED, Text
from loadgen.traces.times import SECOND, microseconds_per_tick
from policies.errors import InputError

MAX_REPEATS = 10**6
"""Requests that one row may stand for."""

_BATCH = 512
_MAX_TITLE = 5
"""Lines above the rows of a trace that has no header."""
_LOOKED_AT = 5000
_NUMBERS_HEADER = re.compile(r"(?:time|timestamp)(?:obj|object)?id(?:obj|object)?size")
_is_number = re.compile(r"-?\d+(?::|$)").match

Numbers = NDArray[np.int64]


@dataclass(frozen=True)
class _Found:
    layout: Published
    delimiter: str
    first_line: int
    """The lines before the data."""
    header: Row


def published_format(text: Text, options: ReadOptions) -> str | None:
    """None also if it could be in two of them."""
    names = [name for name in PUBLISHED if _find(text, options, name)]
    return names[0] if len(names) == 1 else None


def read_published(text: Text, builder: Builder) -> None:
    name, options = builder.format, builder.options
    found, usual = _find(text, options, name), PUBLISHED[name][0]
    if found is None and usual.has_header:
        raise InputError(
            f"{text.name} lacks the header of format {name} ({usual.looks_like}); leave out "
            "--format, or give --format csv and --key-column"
        )
    found = found or _Found(usual, _delimiters(text, options)[0], options.header_row or 0, [])
    if found.layout.meaning and not options.format:
        builder.note(
            f"its numbers are read as {found.layout.meaning} (format {name}); --key-column reads "
            "them otherwise"
        )
    _Reader(text, found, builder).read()


def _delimiters(text: Text, options: ReadOptions) -> list[str]:
    """The likeliest first. A key may be full of semicolons or bars, and the file still CSV."""
    return list(dict.fromkeys(options.delimiter or (table_delimiter(text) or ",") + ", "))


def _find(text: Text, options: ReadOptions, name: str) -> _Found | None:
    start = simple("".join(line[:1000] for line in text.sample[: 20 + (options.header_row or 0)]))
    for layout in PUBLISHED[name]:
        needed = layout.looks_like.split(", ")
        if not layout.has_header:
            for delimiter in _delimiters(text, options):
                if found := _find_by_rows(text, layout, delimiter):
                    return found
        elif needed[-1] in start:
            headed = find_header(text, options, needed[-1])
            if headed and set(needed) <= set(map(simple, headed[2])):
                return _Found(layout, *headed)
    return None


def _find_by_rows(text: Text, layout: Published, delimiter: str) -> _Found | None:
    def fits(row: Row) -> bool:
        return bool(re.fullmatch(layout.looks_like, ",".join(row).rstrip(","), re.IGNORECASE))

    def rows(lines: list[str]) -> list[Row]:
        """A comma within a cell must not pass for one between cells."""
        return [[c.strip().replace(",", ".") for c in _cells(line, delimiter)] for line in lines]

    top = rows(text.sample[: _MAX_TITLE + 1])
    if (first := next((n for n, row in enumerate(top) if fits(row)), None)) is None:
        return None
    lines = text.start[first:_LOOKED_AT] if layout.behaves_so else text.sample[first:]
    shown = list(filter(any, rows([line for line in lines if not is_marker(line.strip())])))
    if not fits(shown[-1]):  # It may be cut off, which reading will report.
        shown.pop()
    titles = [row for row in top[:first] if any(row)]
    has_bad_row = any(sum(cell.isdecimal() for cell in row) > 1 for row in titles)
    if has_bad_row or not all(map(fits, shown)):
        return None
    if layout.behaves_so is not None:
        # Names above bare numbers say that they are something else, unless they are these.
        is_named = bool(titles and _NUMBERS_HEADER.match(simple("".join(titles[-1]))))
        is_bare = delimiter in " \t" and not titles
        if not ((is_bare or (is_named and layout.size)) and layout.behaves_so(shown)):
            return None
    return _Found(layout, delimiter, first, [])


def _cells(line: str, delimiter: str) -> Row:
    """A quote that does not close within its line is part of a key."""
    if '"' in line:
        try:
            return next(
                csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            return [cell.strip().strip('"') for cell in line.split(delimiter)]
    return line.split(None if delimiter == " " else delimiter)


class _Reader:
    """Works on a batch of rows, a column at a time."""

    def __init__(self, text: Text, found: _Found, builder: Builder) -> None:
        self._text, self._found, self._layout, self._builder = text, found, found.layout, builder
        self._places = {simple(name): place for place, name in enumerate(found.header)}
        self._codes = Codes(builder, self._key if found.layout.numeric_keys else str.strip)
        self._decimal_mark = decimal_mark(builder.options, found.delimiter)
        self._lifetime_of_key: dict[str, float] = {}

    def read(self) -> None:
        lines = islice(self._text.lines(), self._found.first_line, None)
        before = self._found.first_line
        while batch := list(islice(lines, _BATCH)):
            try:
                self._add(batch)
            except (ValueError, LookupError, OverflowError):
                self._add_one_by_one(batch, before)
            before += len(batch)
        if self._text.unterminated:
            self._builder.note(UNTERMINATED)

    def _add_one_by_one(self, lines: list[str], before: int) -> None:
        """Passes over empty rows, markers and repeated headers, and finds the wrong line."""
        header = simple("".join(self._found.header))
        for number, line in enumerate(lines, before + 1):
            if is_marker(line.strip()):
                self._builder.skipped[MARKER] += 1
                continue
            if simple(line) in ("", header):
                continue
            try:
                self._add([line])
            except (ValueError, LookupError, OverflowError) as error:
                cause = error if isinstance(error, InputError) else "mend it, or see --format"
                raise InputError(
                    f"{self._text.name}, line {number}: this is no row of format "
                    f"{self._builder.format}: {line.strip()[:80]!r}; {cause}"
                ) from None

    def _add(self, lines: list[str]) -> None:
        """Adds nothing if it raises."""
        layout, rows = self._layout, self._rows(lines)
        reads = rows if layout.operation is None else self._reads(rows, layout.operation)
        counts = np.ones(len(reads), np.int64)
        if reads:
            if (column := layout.repeats or layout.blocks) is not None:
                counts = self._numbers(reads, column)
            sizes, times = self._sizes(reads), self._times(reads)
            if counts.min() < 0 or counts.max() > MAX_REPEATS:
                raise ValueError
            self._builder.add(
                self._requests(reads, counts),
                None if times is None else np.repeat(times, counts),
                None if sizes is None else np.repeat(sizes, counts),
            )
        self._builder.skipped["not a read"] += len(rows) - len(reads)
        column = layout.lifetime
        if column is not None and (isinstance(column, int) or column in self._places):
            lifetimes = np.repeat(self._lifetimes(rows, reads, column), counts)
            self._builder.lifetimes.frombytes(lifetimes.tobytes())

    def _lifetimes(self, rows: list[Row], reads: list[Row], column: Column) -> list[float]:
        """One for each of `reads`, which are among `rows`."""
        keys, known = self._column(rows, self._layout.key[0]), self._lifetime_of_key
        place = self._places[column] if isinstance(column, str) else column
        wanted, found = set(map(id, reads)), []
        for row, key in zip(rows, keys, strict=True):
            lifetime = seconds_in("".join(row[place : place + 1]), self._decimal_mark)
            if id(row) in wanted:
                found.append(lifetime or known.get(key, math.nan))
            elif lifetime > 0:
                known[key] = lifetime
        return found

    def _rows(self, lines: list[str]) -> list[Row]:
        delimiter, width = self._found.delimiter, self._layout.width
        rows = [_cells(line, delimiter) for line in lines if not line.isspace()]
        if self._found.header and set(map(len, rows)) - {len(self._found.header)}:
            raise ValueError
        if width is not None:
            start = int(self._layout.key[0])
            for row in rows:
                while len(row) > width and not row[-1].strip():
                    row.pop()
                if len(row) > width:
                    end = start + len(row) - width + 1
                    row[start:end] = [delimiter.join(row[start:end])]
        return rows

    def _reads(self, rows: list[Row], column: Column) -> list[Row]:
        operations = [cell.strip().lower() for cell in self._column(rows, column)]
        if not all(each[:1].isalpha() and each != column for each in set(operations)):
            raise ValueError
        return [row for row, op in zip(rows, operations, strict=True) if op in self._layout.reads]

    def _requests(self, rows: list[Row], counts: Numbers) -> Iterator[int] | Numbers:
        first, *others = self._layout.key
        if self._layout.blocks is not None:
            starts = self._numbers(rows, first)
            blocks = chain.from_iterable(map(range, starts.tolist(), (starts + counts).tolist()))
            return map(self._codes.__getitem__, map(str, blocks))
        keys = self._column(rows, first)
        if others:
            parts = (map(str.strip, self._column(rows, column)) for column in (first, *others))
            keys = list(map(":".join, zip(*parts, strict=True)))
        codes = list(map(self._codes.__getitem__, keys))
        if NO_KEY in codes:
            raise ValueError
        return np.repeat(codes, counts)

    def _sizes(self, rows: list[Row]) -> Numbers | None:
        if self._layout.size is None:
            return None
        sizes = self._numbers(rows, self._layout.size)
        if self._layout.range_sent is not None and sizes.min() < 0:
            start, sent, header = (self._numbers(rows, each) for each in self._layout.range_sent)
            sizes = np.where(sizes < 0, start.clip(0) + (sent - header.clip(0)).clip(0), sizes)
        if sizes.min() < 0 or sizes.max() > MAX_SIZE:
            raise ValueError
        return sizes

    def _times(self, rows: list[Row]) -> Numbers | None:
        layout = self._layout
        if layout.time is None or (layout.has_header and layout.time not in self._places):
            return None
        cells = self._column(rows, layout.time)
        try:
            ticks = np.array(list(map(float, cells)))
        except ValueError:
            if not all(map(str.strip, cells)):
                self._builder.note("some rows have no time, so times are ignored")
                return None
            grouping = "[\\s'’.]" if self._decimal_mark == "," else "[\\s'’,]"
            plain = (re.sub(grouping, "", cell).replace(",", ".") for cell in cells)
            ticks = np.array([float(cell) for cell in plain])
        if layout.seconds_per_tick is None:
            times = ticks * microseconds_per_tick(ticks.max())
        else:
            times = (ticks - layout.ticks_at_1970) * layout.seconds_per_tick * SECOND
        if not (times.min() >= 0 and times.max() < 2**62):
            raise ValueError
        return np.array(times.round(), np.int64)

    def _column(self, rows: list[Row], column: Column) -> list[str]:
        return list(
            map(itemgetter(self._places[column] if isinstance(column, str) else column), rows)
        )

    def _numbers(self, rows: list[Row], column: Column) -> Numbers:
        cells = self._column(rows, column)
        try:
            return np.array(list(map(int, cells)), np.int64)
        except ValueError:
            return np.array(list(map(self._respelled_number, cells)), np.int64)

    def _respelled_number(self, cell: str) -> int:
        text = cell.strip()
        count = byte_count(text.removeprefix("-"), self._builder.options, self._found.delimiter)
        if not text:
            raise ValueError
        return -count if text[0] == "-" else count

    @staticmethod
    def _key(spelling: str) -> str:
        """A spreadsheet rounds a long number to the likes of 1.7E+18, and so joins keys."""
        if not _is_number(key := spelling.strip()):
            raise InputError("its key is no whole number; --key-column takes keys as text")
        return key
