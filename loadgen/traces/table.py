"""Reading a table's rows: Citi Bike's trips, or any CSV or TSV."""

import re
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from loadgen.logs.names import meanings
from loadgen.logs.queries import unread_field
from loadgen.traces.builder import NO_KEY, Builder, Codes
from loadgen.traces.delimiters import Row, is_number
from loadgen.traces.keys import MARKER, is_marker
from loadgen.traces.layout import Layout, citibike_layout, column_place, simple, table_layout
from loadgen.traces.lifetimes import COLUMN_NAMES, number_in, seconds_in
from loadgen.traces.rows import TableRows, decimal_mark
from loadgen.traces.text import Text
from policies.errors import InputError

_NUMERIC_ID = re.compile(r"0*(\d+?)(?:[.,](\d*?)0*)?", re.ASCII)
_GROUPING = re.compile(r"(?<=\d)[,.](?=\d{3}[,.]\d)|(?<=\d)[\s'’](?=\d{3})")
_DEFUSED = re.compile(r"'(?='*[-=+@\t\r])")
_is_total = re.compile(r"\s*(?:(?:grand |sub)?totals?|sum):?\s*", re.IGNORECASE).fullmatch
_is_unit = re.compile(
    r"\s*(?:-?|\(\D{1,12}\)|\[\D{1,12}\]|[mµun]?s|sec|min|h|[kKMG]i?B|B|bytes|%|k?[mg])\s*"
).fullmatch


def read_citibike(text: Text, builder: Builder) -> None:
    layout = citibike_layout(text, builder.options)
    if layout is None:
        raise InputError(
            f"{text.name} is not a Citi Bike file: no column is the start station's id; leave "
            "out --format, or give --format csv and --key-column"
        )
    if layout.time is None and builder.options.order != "file":
        raise InputError(f"{text.name} has no column of start times; give --order file")
    builder.sort_by_default = True
    _TableReader(text, layout, builder, Codes(builder, station_id), "no start station").read()


def read_csv(text: Text, builder: Builder) -> None:
    layout = table_layout(text, builder.options)
    builder.sort_by_default |= builder.options.time_column is not None
    if (
        layout.header
        and str(builder.options.key_column).isdecimal()
        and not builder.options.header_row
    ):
        builder.note(f"line {layout.first_line} is taken as the header; see --header-row")
    roles = [{each.role for each in meanings(name.strip())} for name in layout.header or ()]
    if layout.header and "target" in roles[layout.key] and {"query"} in roles:
        builder.note(unread_field(layout.header[roles.index({"query"})]))
    codes = Codes(builder, _as_converted if layout.ours else str.strip)
    _TableReader(text, layout, builder, codes, "no key").read()


def station_id(spelling: str) -> str:
    """`5379.10`, `5379.1` and `5379,1` are one station."""
    text = spelling.strip()
    if text.upper() in ("NULL", "\\N", "NAN", "NA", "N/A", "#N/A"):
        return ""
    number = _NUMERIC_ID.fullmatch(_GROUPING.sub("", text))
    return text if number is None else number[1] + (f".{number[2]}" if number[2] else "")


def _as_converted(spelling: str) -> str:
    """Takes off the apostrophe with which `trace convert` keeps a key from being a formula."""
    return spelling.strip()[1:] if _DEFUSED.match(spelling) else spelling.strip()


def _cell(row: Row, place: int) -> str:
    return row[place].strip() if place < len(row) else ""


class _TableReader:
    """Works on batches, so that the usual row costs no step of Python's own."""

    def __init__(
        self, text: Text, layout: Layout, builder: Builder, codes: Codes, keyless: str
    ) -> None:
        self._layout, self._builder = layout, builder
        self._codes, self._keyless = codes, keyless
        self._rows = TableRows(text, layout, builder)
        if layout.header and layout.width > 1:  # Parts joined into one file repeat it.
            self._heading: str | None = layout.header[layout.key]
        else:
            self._heading = None
        names = [simple(name) for name in layout.header or ()]
        named = (names.index(name) for name in COLUMN_NAMES if name in names)
        self._lifetime = next((place for place in named if place != layout.key), None)
        self._decimal_mark = decimal_mark(builder.options, layout.delimiter)
        column = builder.options.number_column
        self._number = None if column is None else column_place(text, layout, column)

    def read(self) -> None:
        key_of_row = itemgetter(self._layout.key)
        for number, rows in enumerate(self._rows.batches()):
            rows = self._without_total(rows if number else self._without_units(rows))
            if set(map(len, rows)) != {self._layout.width}:
                rows = [row for row in rows if self._check_width(row)]
            keys = list(map(key_of_row, rows))
            codes = list(map(self._codes.__getitem__, keys))
            if NO_KEY in codes or self._heading in keys:
                rows = [row for row in rows if self._is_request(row)]
                codes = [self._codes[key_of_row(row)] for row in rows]
            if rows:
                self._builder.add(codes, self._times(rows), self._sizes(rows))
                self._add_extras(rows)

    def _add_extras(self, rows: list[Row]) -> None:
        if (place := self._lifetime) is not None:
            self._builder.lifetimes.extend(
                seconds_in(_cell(row, place), self._decimal_mark) for row in rows
            )
        if (place := self._number) is not None:
            self._builder.numbers.extend(self._number_in(row, place) for row in rows)

    def _number_in(self, row: Row, place: int) -> float:
        """An empty cell gives NaN."""
        cell = _cell(row, place)
        try:
            return number_in(cell or "nan", self._decimal_mark)
        except ValueError:
            column = self._builder.options.number_column
            problem = f"{cell[:60]!r} in column {column!r} is no number"
            raise InputError(f"{self._rows.where(row)}: {problem}") from None

    def _without_units(self, rows: list[Row]) -> list[Row]:
        """A row of units may stand between the header and rows that have numbers."""
        units = list(filter(None, rows[0]))
        if not self._layout.header or len(rows) < 2 or (len(units) < 2 and units != ["-"]):
            return rows
        if len(rows[0]) > 1 and all(map(_is_unit, units)) and any(map(is_number, rows[1])):
            self._builder.skipped["a row of units"] += 1
            return rows[1:]
        return rows

    def _without_total(self, rows: list[Row]) -> list[Row]:
        """A spreadsheet's last row may hold sums. It leaves the columns of text empty."""
        filled = (row for row in reversed(rows) if any(row))
        last, above = next(filled, [""]), next(filled, [])
        sums = filter(str.strip, last[1:])
        if not (len(last) > 1 and _is_total(last[0]) and all(map(is_number, sums))):
            return rows
        if any(text and not cell for text, cell in zip(above, last, strict=False)):
            self._builder.skipped["a row of totals"] += 1
            return [row for row in rows if row is not last]
        where = self._rows.where(last)
        self._builder.note(f"{where} is read as a request; remove it if it holds totals")
        return rows

    def _check_width(self, row: Row) -> bool:
        layout = self._layout
        if not "".join(row).strip():
            return False
        if len(row) == 1 and is_marker(row[0].strip()):
            self._builder.skipped[MARKER] += 1
            return False
        if self._builder.format == "citibike" and "startstationid" in map(simple, row):
            raise InputError(
                f"{self._rows.where(row)}: a header of another layout; zip the files instead"
            )
        counts = f"{len(row)} fields, where the table has {layout.width}"
        if "".join(row[layout.width :]).strip():
            raise InputError(f"{self._rows.where(row)}: {counts}; check its quotes, or --delimiter")
        self._rows.check_not_cut(row)
        if len(row) <= max(layout.key, layout.size or 0, layout.time or 0):
            self._builder.skipped["too few fields"] += 1
            return False
        if len(row) < layout.width and "".join((layout.header or [])[len(row) :]):
            self._builder.note(
                "some rows stop short of the last columns; check that it was not cut off"
            )
        return True

    def _is_request(self, row: Row) -> bool:
        key, header = row[self._layout.key], self._layout.header or []
        if key == self._heading and simple("".join(row)) == simple("".join(header)):
            return False
        if self._codes[key] == NO_KEY:
            self._builder.skipped[self._keyless] += bool("".join(row).strip())
            return False
        return True

    def _times(self, rows: list[Row]) -> NDArray[np.int64] | None:
        builder, column = self._builder, self._layout.time
        if column is None or not builder.timed:
            return None
        if (times := builder.clock.parse_iso(list(map(itemgetter(column), rows)))) is not None:
            return times
        parse, serial, parsed = builder.clock.parse, builder.format == "citibike", []
        row = rows[0]

        def where() -> str:
            return self._rows.where(row)

        try:
            for row in rows:
                parsed.append(parse(row[column], serial, where))
        except ValueError as error:
            problem = f"{where()}: {row[column][:60]!r} {error}"
            if builder.options.order == "time" or (
                builder.sort_by_default and not builder.options.order
            ):
                raise InputError(
                    f"{problem}; give --order file to take the rows as they stand"
                ) from None
            builder.note(f"times are ignored: {problem}")
            return None
        return np.array(parsed, np.int64)

    def _sizes(self, rows: list[Row]) -> list[int] | None:
        if (column := self._layout.size) is None:
            return None
        return [self._rows.size(row, column) for row in rows]
