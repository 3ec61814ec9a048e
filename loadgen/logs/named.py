"""Rows from named fields: a JSON object's, a W3C log's, LTSV's, or pairs of names and values."""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from loadgen.logs.layouts import FIELD_TABLES, FIELDS, LEVEL_NAMES, OWN_NAMES
from loadgen.logs.messages import is_complaint
from loadgen.logs.names import field_role, is_group, meanings
from loadgen.logs.queries import query_text

Row = dict[str, str]
Path = tuple[str, ...]

DETAILED = "detailed"
"""A row has this role if it has more than the request, its status and its size."""

is_address = re.compile(r"[\d.]+|[\da-f]*:[\da-f:]*:[\da-f:.]*").fullmatch
_is_http_status = re.compile(r"[1-5]\d\d|0").match
_is_path = re.compile(r"/|https?://|\*").match
_MAX_DEPTH = 4
_LOOKS_RIGHT: dict[str, Callable[[str], object]] = {
    "status": re.compile(r"\d{1,3}(?:\.0*)?").fullmatch,
    "size": re.compile(r"\d{1,15}(?:\.0*)?").fullmatch,
    "sent": re.compile(r"\d{1,15}").fullmatch,
    "request": re.compile(r"[A-Z-]+ ").match,
    "host": lambda text: not is_address(text),  # Some mean the client by "host".
}
BEARS_OUT: dict[str, Callable[[str], object]] = {
    **_LOOKS_RIGHT,
    "time": re.compile(r"\d:\d\d|^1\d{9}").search,
    "target": _is_path,
    "host": lambda text: "." in text and not is_address(text),
}
"""What a value must be like under a composed name: `requestTime` may as well be a duration."""


class _Place(NamedTuple):
    """A field that may have a role."""

    rank: int
    role: str
    path: Path
    looks_right: Callable[[str], object] | None


class _Plan(NamedTuple):
    """What to look at in an object with certain names."""

    places: list[_Place]
    groups: list[str]
    """Those that may be objects with more places."""
    details: list[tuple[str, Path]]


class NamedFields:
    def __init__(self, chosen: Mapping[str, str]) -> None:
        """`chosen` gives the paths that the user has named for some roles."""
        self.roles_found: set[str] = set()
        """Of the chosen ones."""
        self.first_records: list[dict[str, Any]] = []
        """For a message that says what the file has instead."""
        self._chosen = chosen
        self._plan = lru_cache(1024)(self._make_plan)

    def row(self, record: dict[str, Any]) -> Row:
        row: Row = {}
        if len(self.first_records) < 20:
            self.first_records.append(record)
        plan = self._plan((), tuple(record))
        for _, role, path, looks_right in self._places(record, (), plan):
            value = record[path[0]] if len(path) == 1 else value_at(record, path)
            text = query_text(value) if role == "query" else _text(value)
            if not text or text == "-" or not (looks_right is None or looks_right(text)):
                continue
            if row.get(role, "0") == "0":
                row[role] = text
            elif role in ("target", "time"):
                _reconsider(row, role, text)
        if self._chosen:
            self.roles_found.update(row)
        for role, path in plan.details:
            value = value_at(record, path)
            if role not in FIELD_TABLES:
                row[DETAILED], row[role] = "", row.get(role) or _text(value)
            elif value:
                row |= {DETAILED: "", **_fields_in(role, value)}
        return row

    def is_request(self, row: Row) -> bool:
        """An application's own lines may name a path, but seldom with a method or HTTP status."""
        if "target" in self._chosen:
            return "target" in row
        has_path = _is_path(row.get("target", "")) is not None
        if "request" in row or (has_path and "method" in row):
            return True
        return has_path and _is_http_status(row.get("status", "")) is not None

    def is_about_a_fault(self, record: dict[str, Any]) -> bool:
        """An error's record may name the request during which it arose."""
        levels = (str(record[name]) for name in LEVEL_NAMES if name in record)
        return "target" not in self._chosen and any(map(is_complaint, levels))

    def _places(self, fields: dict[str, Any], within: Path, plan: _Plan) -> list[_Place]:
        """Those of the object at `within` and of its groups, best first."""
        places = plan.places
        for name in plan.groups:
            if isinstance(inner := fields[name], dict):
                path = (*within, name)
                places = places + self._places(inner, path, self._plan(path, tuple(inner)))
        return places if places is plan.places else sorted(places, key=itemgetter(0))

    def _make_plan(self, within: Path, names: Path) -> _Plan:
        taken = {*self._chosen, *("request", "query") * ("target" in self._chosen)}
        dotted = {name: ".".join((*within, name)) for name in names}
        places = [
            _Place(rank, role, (*within, name), (BEARS_OUT if composed else _LOOKS_RIGHT).get(role))
            for name in names
            for rank, role, composed in meanings(dotted[name])
            if role not in taken
        ]
        groups = [name for name in names if len(within) < _MAX_DEPTH and is_group(dotted[name])]
        for role, name in () if within else self._chosen.items():
            if path := _path_to(name, names):
                places.append(_Place(0, role, path, _LOOKS_RIGHT.get(role)))
        return _Plan(sorted(places, key=itemgetter(0)), groups, [] if within else _details(names))


def _reconsider(row: Row, role: str, other: str) -> None:
    """Takes from a lesser field what the better one lacks: a fitting value, or the query."""
    if not BEARS_OUT[role](row[role]) and BEARS_OUT[role](other):
        row[role] = other
    elif role == "target":
        path, _, query = other.partition("?")
        if query and (path.endswith(row[role]) or row[role].endswith(path)):
            row.setdefault("query", query)


def _details(names: Path) -> list[tuple[str, Path]]:
    """Where a record with these names has fields of the request or the response."""
    details: list[tuple[str, Path]] = [(r, (name,)) for name in names if (r := field_role(name))]
    for side, tables in FIELD_TABLES.items():
        details += [(side, path) for table in tables if (path := _path_to(table, names))]
    if set(OWN_NAMES[:4]) <= set(names):
        details += [(name, (name,)) for name in OWN_NAMES if name in names]
    return details


def _path_to(dotted: str, names: Path) -> Path | None:
    spelled = {name.lower(): name for name in names}
    if dotted.lower() in spelled:
        return (spelled[dotted.lower()],)
    first, *rest = dotted.split(".")
    return (spelled[first.lower()], *rest) if first.lower() in spelled else None


def value_at(value: Any, path: Path) -> Any:
    for step in path:
        if isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            value = value.get(step) if isinstance(value, dict) else None
    return value


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return ", ".join(each for each in value if isinstance(each, str))
    return "" if value is None or isinstance(value, dict) else str(value)


def _fields_in(side: str, table: Any) -> Row:
    """From a whole table of fields. That the response has no `Cache-Control` is news too."""
    if not table or not isinstance(table, dict | list):
        return {}
    if isinstance(table, list):
        pairs = [(each.get("name"), each.get("value")) for each in table if isinstance(each, dict)]
    else:
        pairs = list(table.items())
    row = {"out_cache_control": ""} if side == "out" else {}
    for name, value in pairs:
        if (plain := str(name).lower().replace("-", "_")) in FIELDS[side]:
            role = f"{side}_{plain}"
            row[role] = ", ".join(filter(None, (row.get(role), _text(value))))
    return row
