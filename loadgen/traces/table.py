"""Reading a table's rows: Citi Bike's trips, or any CSV or TSV."""

import csv
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from loadgen.traces.builder import NO_KEY, Builder, Codes
from loadgen.traces.layout import Layout, Row, citibike_layout, simple, table_layout
from loadgen.traces.text import MAX_LINE, Text
from policies.errors import InputError

_BATCH = 512
_MAX_SIZE = 2**48
_NUMERIC_ID = re.compile(r"0*(\d+?)(?:[.,](\d*?)0*)?", re.ASCII)
_GROUPING = re.compile(r"(?<=\d)[,.](?=\d{3}[,.]\d)|(?<=\d)[\s'’](?=\d{3})")
_THOUSANDS = re.compile(r"\s*[1-9]\d{0,2}[.,]000")
_DEFUSED = re.compile(r"'(?='*[-=+@\t\r])")


def read_citibike(text: Text, builder: Builder) -> None:
    layout = citibike_layout(text, builder.options)
    if layout is None:
        raise InputError(
            f"{text.name} is not a Citi Bike file: no column is the start station's id"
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


@lru_cache(2**16)
def _whole_bytes(text: str, decimal_mark: str) -> int | None:
    grouping = "." if decimal_mark == "," else ","
    plain = re.sub(rf"(?<=\d)[\s'’_{grouping}](?=\d{{3}}(?!\d))", "", text.strip())
    if plain in ("", "-"):
        return 0
    try:
        number = float(plain.replace(decimal_mark, "."))
    except ValueError:
        return None
    return int(number) if 0 <= number <= _MAX_SIZE and number.is_integer() else None


class _TableReader:
    """Works on batches, so that the usual row costs no step of Python's own."""

    def __init__(
        self, text: Text, layout: Layout, builder: Builder, codes: Codes, keyless: str
    ) -> None:
        self._text, self._layout, self._builder = text, layout, builder
        self._codes, self._keyless = codes, keyless
        self._decimal_mark = builder.options.decimal_mark or (
            "," if layout.delimiter == ";" else "."
        )
        self._round_thousand = f"{self._decimal_mark}000"
        self._batch: list[Row] = []
        self._lines_before = 0
        self._noted_long_row = False
        if layout.header and layout.width > 1:  # Parts joined into one file repeat it.
            self._heading: str | None = layout.header[layout.key]
        else:
            self._heading = None

    def read(self) -> None:
        key_of_row = itemgetter(self._layout.key)
        for rows in self._batches():
            if set(map(len, rows)) != {self._layout.width}:
                rows = [row for row in rows if self._check_width(row)]
            keys = list(map(key_of_row, rows))
            codes = list(map(self._codes.__getitem__, keys))
            if NO_KEY in codes or self._heading in keys:
                rows = [row for row in rows if self._is_request(row)]
                codes = [self._codes[key_of_row(row)] for row in rows]
            if rows:
                self._builder.add(codes, self._times(rows), self._sizes(rows))
        if self._text.unterminated:
            self._builder.note("its last line has no line break; check that it was not cut off")

    def _batches(self) -> Iterator[list[Row]]:
        layout = self._layout
        csv.field_size_limit(max(MAX_LINE, csv.field_size_limit()))
        lines: Iterator[str] = islice(self._text.lines(), layout.first_line, None)
        # Tab- and space-separated files seldom quote, and may have stray quotes in their fields.
        quoted = layout.delimiter in ",;" or any(
            line.rstrip().endswith('"') or line.startswith('"') or f'"{layout.delimiter}' in line
            for line in self._text.sample
        )
        if layout.delimiter == " ":
            lines = (line.strip(" \n") + "\n" for line in lines)
        # Only a strict reader notices an end inside quotes, but it refuses a space after them.
        padded = re.compile(f'" +{re.escape(layout.delimiter)}')
        strict = not any(map(padded.search, self._text.sample[: layout.first_line or 1]))
        reader = csv.reader(
            lines,
            delimiter=layout.delimiter,
            skipinitialspace=True,
            strict=strict,
            quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        )
        while True:
            self._lines_before = layout.first_line + reader.line_num
            try:
                self._batch = list(islice(reader, _BATCH))
            except csv.Error as error:
                line = layout.first_line + reader.line_num
                cause = (
                    "the file is cut off inside quotes" if "end of data" in str(error) else error
                )
                raise InputError(f"{self._text.name}, line {line}: {cause}") from error
            if not self._batch:
                return
            if layout.first_line + reader.line_num - self._lines_before > len(self._batch):
                self._note_long_row()
            yield self._batch

    def _note_long_row(self) -> None:
        """A stray quote would swallow the rows up to the next."""
        if not self._noted_long_row:
            self._noted_long_row = True
            row = next((row for row in self._batch if "\n" in "".join(row)), self._batch[0])
            self._builder.note(f"a quoted field spans lines, first at {self._where(row)}")

    def _where(self, row: Row) -> str:
        line = self._lines_before + 1
        for earlier in self._batch:
            if earlier is row:
                break
            line += 1 + "".join(earlier).count("\n")
        return f"{self._text.name}, line {line}"

    def _check_width(self, row: Row) -> bool:
        layout = self._layout
        if not "".join(row).strip():
            return False
        if self._builder.format == "citibike" and "startstationid" in map(simple, row):
            raise InputError(
                f"{self._where(row)}: a header of another layout; zip the files instead"
            )
        counts = f"{len(row)} fields, where the table has {layout.width}"
        if "".join(row[layout.width :]).strip():
            raise InputError(f"{self._where(row)}: {counts}; check its quotes, or --delimiter")
        if len(row) < layout.width and self._text.unterminated and row is self._batch[-1]:
            raise InputError(f"{self._where(row)}: the file is cut off: its last row has {counts}")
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
            return self._where(row)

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
        sizes = []
        for row in rows:
            size = _whole_bytes(row[column], self._decimal_mark)
            unsure = row[column].endswith(self._round_thousand) and _THOUSANDS.fullmatch(
                row[column]
            )
            if size is None or (unsure and not self._builder.options.decimal_mark):
                raise InputError(
                    f"{self._where(row)}: size {row[column][:60]!r} is no sure count of bytes "
                    f"with {self._decimal_mark!r} as the decimal mark; see --decimal-mark"
                )
            sizes.append(size)
        return sizes
