"""Splitting a table into rows, and reading the counts of bytes in them."""

import csv
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

from loadgen.traces.builder import Builder
from loadgen.traces.delimiters import Row
from loadgen.traces.layout import Layout
from loadgen.traces.options import ReadOptions
from loadgen.traces.text import MAX_LINE, UNTERMINATED, Text
from policies.errors import InputError

MAX_SIZE = 2**48

_BATCH = 512
_ROUND_THOUSAND = re.compile(r"[1-9]\d{0,2}([.,])000")


def decimal_mark(options: ReadOptions, delimiter: str) -> str:
    return options.decimal_mark or ("," if delimiter == ";" else ".")


def byte_count(cell: str, options: ReadOptions, delimiter: str) -> int:
    """Raises InputError, which does not say where."""
    return _byte_count(cell.strip(), decimal_mark(options, delimiter), bool(options.decimal_mark))


@lru_cache(2**16)
def _byte_count(text: str, mark: str, is_mark_given: bool) -> int:
    count, thousand = _whole_number(text, mark), _ROUND_THOUSAND.fullmatch(text)
    if count is not None and (is_mark_given or not thousand or thousand[1] != mark):
        return count
    other = "." if mark == "," else ","
    if _whole_number(text, other) is None:
        raise InputError(f"size {text[:60]!r} is no count of bytes; mend it, or see --size-column")
    raise InputError(
        f"size {text[:60]!r} is no sure count of bytes with {mark!r} as the decimal mark; "
        f"--decimal-mark {other} reads it as {_whole_number(text, other)}"
    )


def _whole_number(text: str, mark: str) -> int | None:
    grouping = "." if mark == "," else ","
    plain = re.sub(rf"(?<=\d)[\s'’_{grouping}](?=\d{{3}}(?!\d))", "", text)
    if plain in ("", "-"):
        return 0
    try:
        number = float(plain.replace(mark, "."))
    except ValueError:
        return None
    return int(number) if 0 <= number <= MAX_SIZE and number.is_integer() else None


class TableRows:
    """The rows below the header. A method that takes a row takes one of the latest batch."""

    def __init__(self, text: Text, layout: Layout, builder: Builder) -> None:
        self._text, self._layout, self._builder = text, layout, builder
        self._mark = decimal_mark(builder.options, layout.delimiter)
        self._is_mark_given = bool(builder.options.decimal_mark)
        self._batch: list[Row] = []
        self._lines_before = 0
        self._noted_long_row = False

    def batches(self) -> Iterator[list[Row]]:
        layout, reader = self._layout, self._reader()
        while True:
            self._lines_before = layout.first_line + reader.line_num
            try:
                self._batch = list(islice(reader, _BATCH))
            except csv.Error as error:
                line = layout.first_line + reader.line_num
                cause = f"{error}; check its quotes, or --delimiter"
                if "end of data" in str(error):
                    cause = "the file is cut off inside quotes"
                raise InputError(f"{self._text.name}, line {line}: {cause}") from error
            if not self._batch:
                if self._text.unterminated:
                    self._builder.note(UNTERMINATED)
                return
            if layout.first_line + reader.line_num - self._lines_before > len(self._batch):
                self._note_long_row()
            yield self._batch

    def _note_long_row(self) -> None:
        """A stray quote would swallow the rows up to the next."""
        if not self._noted_long_row:
            self._noted_long_row = True
            row = next((row for row in self._batch if "\n" in "".join(row)), self._batch[0])
            self._builder.note(f"a quoted field spans lines, first at {self.where(row)}")

    def where(self, row: Row) -> str:
        line = self._lines_before + 1
        for earlier in self._batch:
            if earlier is row:
                break
            line += 1 + "".join(earlier).count("\n")
        return f"{self._text.name}, line {line}"

    def size(self, row: Row, column: int) -> int:
        try:
            return _byte_count(row[column].strip(), self._mark, self._is_mark_given)
        except InputError as error:
            raise InputError(f"{self.where(row)}: {error}") from None

    def check_not_cut(self, row: Row) -> None:
        width = self._layout.width
        if len(row) < width and self._text.unterminated and row is self._batch[-1] and any(row):
            raise InputError(
                f"{self.where(row)}: the file is cut off: its last row has {len(row)} fields, "
                f"where the table has {width}; remove the line to go on"
            )

    def _reader(self) -> Any:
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
        return csv.reader(
            lines,
            delimiter=layout.delimiter,
            skipinitialspace=True,
            strict=strict,
            quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        )
