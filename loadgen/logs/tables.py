"""Logs saved as tables: which column has which role, by its name or else by what it holds."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from http import HTTPStatus

from loadgen.logs import layouts
from loadgen.logs.lines import LineReader, NoRequest, TooDeep, any_request
from loadgen.logs.named import BEARS_OUT, DETAILED, Row, is_address
from loadgen.logs.names import field_role, meanings, names_a_client
from loadgen.traces.builder import Builder
from loadgen.traces.delimiters import DELIMITERS, first_rows, sound_table
from loadgen.traces.layout import Layout, column_place, simple
from loadgen.traces.options import ReadOptions
from loadgen.traces.rows import TableRows
from loadgen.traces.text import Text
from policies.errors import InputError

_METHOD = "(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT|TRACE|PURGE|PROPFIND)"
_STATUSES = {*map(str, map(int, HTTPStatus)), "444", "499", *map(str, range(520, 531))}
_STATUS = re.compile(r"(\d{1,3})(?:[.,]0*| [A-Za-z][A-Za-z -]*)?|(\d[.,]?\d*[eE]\+?0*2)|-?")


@lru_cache(1024)
def _status(cell: str) -> str | None:
    """`200` also for `200.0`, `2.00E+02` and `200 OK`. None if it is no status."""
    if (found := _STATUS.fullmatch(cell)) is None:
        return None
    return str(round(float(found[2].replace(",", ".")))) if found[2] else found[1] or "-"


_HOLDS: dict[str, Callable[[str], object]] = {
    "request": re.compile(
        rf"[\"']?{_METHOD} +(?:/|https?://)\S*(?: +HTTP/[\d.]+)?[\"']?"
    ).fullmatch,
    "method": re.compile(_METHOD, re.IGNORECASE).fullmatch,
    "target": re.compile(r"/|https?://").match,
    "status": lambda cell: _status(cell) in _STATUSES,
    "size": re.compile(r"\d[\d.,'’\s]*(?:[eE]\+?\d+)?").fullmatch,
    "time": re.compile(r".*\d[ T:,]+\d\d?:\d\d.*|1\d{9}(?:\d{3})*(?:[.,]\d+)?").fullmatch,
}
_KNOWN_NAMES = set(map(simple, " ".join(layouts.NAMES.values()).split()))
_HAS_DATA = ("request", "method", "target")
_NEAR_STATUS = {"request": (1,), "target": (1, 2)}
"""How far the status follows in the common log format. The protocol may stand between."""

Cells = list[str]


@dataclass(frozen=True)
class LogTable:
    layout: Layout
    places: dict[str, int]
    """Each role's column. The role `line` is a whole line of a log."""
    remarks: tuple[str, ...]
    has_fields: bool
    """Some columns hold fields of the request or the response."""


def find_table(text: Text, options: ReadOptions) -> LogTable | None:
    """None also if --key-column asks for something other than what was requested."""
    if any(line.startswith("#Fields:") for line in text.sample):
        return None
    sound = sound_table(text, options.delimiter)
    for delimiter in sound.delimiter if sound else options.delimiter or DELIMITERS + " ":
        rows = [(n, [cell.strip() for cell in row]) for n, row in first_rows(text, delimiter)]
        columns = _Columns(text, options, delimiter, rows)
        # With no header, bars and spaces are rather a server's own format, as --log-format has it.
        if (columns.header or delimiter in (options.delimiter or "\t;,")) and columns.is_log():
            return columns.table()
    return None


def table_rows(
    text: Text, table: LogTable, builder: Builder
) -> Iterator[tuple[Row, Callable[[], str]]]:
    """Each with a function that says where it stands."""
    rows, lines, places = TableRows(text, table.layout, builder), LineReader(None, {}), table.places
    header, cells = simple("".join(table.layout.header or ())), [""]
    names = table.layout.header or [f"column {n + 1}" for n in range(table.layout.width)]
    for remark in table.remarks:
        builder.note(remark)

    def where() -> str:
        return rows.where(cells)

    for batch in rows.batches():
        for cells in batch:
            try:
                rows.check_not_cut(cells)
                row = _row(cells, table)
                if "line" in row:
                    row = {"time": row.get("time", "")} | lines.row(row["line"])
                elif not (row.get("size") or "0").isdecimal():
                    row["size"] = str(rows.size(cells, places["size"]))
            except NoRequest:
                builder.skipped["not a log line"] += simple("".join(cells)) not in ("", header)
            except TooDeep as error:
                raise InputError(f"{where()}: {error}") from None
            else:
                if not lines.queries.are_read:
                    lines.queries.watch(row, dict(zip(names, cells, strict=False)))
                yield row, where
    builder.note(lines.queries.remark)


def _row(cells: Cells, table: LogTable) -> Row:
    """Raises NoRequest."""
    places, width = table.places, table.layout.width
    row = {role: cells[n].strip() for role, n in places.items() if n < len(cells)}
    status = _status(row.get("status", ""))
    # A delimiter without quotes shifts the fields after it, which only the status can show.
    is_shifted = any(cells[width:]) and places.get("status", -1) < table.layout.key
    if status is None or is_shifted or not any(map(row.get, ("request", "target", "line"))):
        raise NoRequest
    if "status" in places:
        row["status"] = status
    if status == "206":
        row["source"] = " ".join(cells)
    if not row.get("method", "GET").isalpha() or row.get("method", "").lower() == "method":
        raise NoRequest
    if "request" in row:
        row["request"] = row["request"].strip("\"'")
    if "time" in row:
        row["time"] = row["time"].strip("[]")
    if not row.get("size"):
        row.pop("size", None)
    if is_address(row.get("host", "")):
        del row["host"]
    if table.has_fields:
        row[DETAILED] = ""
    return row


class _Columns:
    """The first rows, as one delimiter splits them."""

    def __init__(
        self, text: Text, options: ReadOptions, delimiter: str, rows: list[tuple[int, Cells]]
    ) -> None:
        self._text, self._options, self._delimiter = text, options, delimiter
        self._first_line, self.header = _header(rows, options)
        self._rows = [row for line, row in rows if line > self._first_line]
        widths = sorted(map(len, self._rows)) or [0]
        self._width = len(self.header) or widths[len(widths) // 2]
        self._names = [simple(name) for name in self.header]
        self._places: dict[str, int] = {}
        self._guessed: list[str] = []

    def is_log(self) -> bool:
        places = self._places
        for role in ("request", "method", "target", "status"):
            self._find(role)
        if "request" in places:
            places.pop("method", None)
            other = places.pop("target", None)
            if self._width == 1 and not self._most(0, lambda cell: " HTTP/" in cell):
                return False
        else:
            other = None
            if "target" not in places and not self._find_other_target():
                return "key" not in self._names and self._find_line()
            if "method" not in places and ("status" not in places or "status" in self._guessed):
                return False
        key = places.get("request", places.get("target", 0))
        if self._options.key_column is not None:
            return self._chosen(self._options.key_column) in (key, other)
        # A column named `key`, as `trace convert` writes it, yields only to the names of a log.
        return "key" not in self._names or bool(places.keys() - {*self._guessed, self._key_role()})

    def _key_role(self) -> str | None:
        place = self._names.index("key")
        return next((role for role, found in self._places.items() if found == place), None)

    def table(self) -> LogTable:
        places, options, remarks = self._places, self._options, []
        for role in [role for role in layouts.NAMES if role not in (*_HAS_DATA, "status")]:
            self._find(role)
        for role, column in (("size", options.size_column), ("time", options.time_column)):
            if column is not None:
                places[role] = self._chosen(column)
        places |= {field: n for n, name in enumerate(self.header) if (field := field_role(name))}
        if self._host_is_client():
            del places["host"]
            remarks.append("its column 'host' is read as the client's, and is no part of the keys")
        guessed = sorted((places[role] + 1, role) for role in self._guessed if role in places)
        if guessed:
            remarks.append(
                "by what they hold, its columns are read as: "
                + ", ".join(f"{number} the {role}" for number, role in guessed)
                + "; --size-column and --time-column name others"
            )
        key = next(places[role] for role in ("request", "target", "line") if role in places)
        layout = Layout(self._delimiter, self._first_line, self.header or None, self._width, key)
        return LogTable(layout, places, tuple(remarks), any("_" in role for role in places))

    def _find(self, role: str) -> None:
        holds = _HOLDS.get(role)
        free = [n for n in range(self._width) if n not in self._places.values()]
        named = [n for n in self._named(role) if n in free]
        named.sort(key=lambda n: holds is not None and not self._most(n, holds))
        # A time or a size that is named but spelled oddly is reported when it is read.
        if named and (holds is None or role in ("time", "size") or self._bears_out(role, named[0])):
            self._places[role] = named[0]
        elif holds is not None:
            held = [n for n in free if self._may_be(role, n) and self._most(n, holds)]
            if held:
                start = max(map(self._places.get, _HAS_DATA, (-1, -1, -1)))
                self._places[role] = min(held, key=lambda n: (role != "time" and n < start, n))
                self._guessed.append(role)

    def _bears_out(self, role: str, place: int) -> bool:
        """Whether a column holds what its name says. Methods and statuses may be rare ones."""
        if role in ("method", "status"):
            return any(_HOLDS[role](row[place]) for row in self._rows if len(row) > place)
        return self._most(place, _HOLDS[role])

    def _may_be(self, role: str, place: int) -> bool:
        """Whether a column that is not named for this role may have it."""
        places = self._places
        if role == "size":  # Any number could be, so only where the common log format has it.
            status = places.get("status", -9)
            near = (status - places[r] in gaps for r, gaps in _NEAR_STATUS.items() if r in places)
            return not self.header and place == status + 1 and any(near)
        is_referrer = "refer" in "".join(self._names[place : place + 1])
        return not is_referrer and place not in self._named("size") + self._named("time")

    def _find_other_target(self) -> bool:
        """Beside a method and a status, a column that is named as the target need hold no paths."""
        if not {"method", "status"} <= self._places.keys() - self._guessed:
            return False
        chosen = self._options.key_column
        named = self._named("target") if chosen is None else [self._chosen(chosen)]
        if named:
            self._places["target"] = named[0]
        return bool(named)

    def _find_line(self) -> bool:
        """As a log service exports it: a server's whole line in one column."""
        wrapping = {simple(name) for name in layouts.WRAPPING_FIELDS}
        for place, name in enumerate(self._names):
            cells = [row[place] for row in self._rows if len(row) > place]
            if name in wrapping and self._options.key_column is None and any_request(cells):
                self._places, self._guessed = {"line": place}, []
                return True
        return False

    def _host_is_client(self) -> bool:
        """The common log format calls the client `host`, and has `logname` or `ident` beside it."""
        place = self._places.get("host")
        if place is None or self._names[place] != "host" or names_a_client(self.header):
            return False
        has_address = any(is_address(row[place]) for row in self._rows if len(row) > place)
        return has_address or not set(self._names).isdisjoint(layouts.BESIDE_CLIENT)

    def _named(self, role: str) -> list[int]:
        known = f"{layouts.NAMES[role]} {layouts.COLUMN_NAMES.get(role, '')}".split()
        listed = [self._names.index(name) for name in map(simple, known) if name in self._names]
        composed = sorted(
            (each.rank, place)
            for place, name in enumerate(self.header)
            for each in meanings(name)
            if each.role == role and (role not in BEARS_OUT or self._most(place, BEARS_OUT[role]))
        )
        return listed + [place for _, place in composed if place not in listed]

    def _chosen(self, column: str | int) -> int:
        layout = Layout(self._delimiter, self._first_line, self.header or None, self._width, 0)
        return column_place(self._text, layout, column)

    def _most(self, place: int, holds: Callable[[str], object]) -> bool:
        cells = [row[place] for row in self._rows if len(row) > place and row[place] not in "-"]
        return 2 * sum(bool(holds(cell)) for cell in cells) > max(len(cells), len(self._rows) / 2)


def _header(rows: list[tuple[int, Cells]], options: ReadOptions) -> tuple[int, Cells]:
    """The lines before the data, and the names of the columns if it has any."""
    if options.header_row is not None:
        return options.header_row, dict(rows).get(options.header_row, [])
    widths = sorted(len(row) for _, row in rows)
    candidates: list[tuple[int, Cells]] = []
    above_data = 0
    for line, row in rows:
        if any(_HOLDS[role](cell) for cell in row for role in _HAS_DATA):
            above_data = line - 1
            break
        is_full = len(row) >= widths[len(widths) // 2] and sum(map(bool, row)) >= min(2, len(row))
        if is_full and not any(cell[:1].isdigit() for cell in row):
            candidates.append((line, row))
        elif is_full and candidates:
            break
    # A row that groups the columns may stand above the names, and one of units below them.
    return max(
        candidates,
        key=lambda found: sum(simple(cell) in _KNOWN_NAMES for cell in found[1]),
        default=(above_data, []),
    )
