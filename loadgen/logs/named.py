"""Rows from named fields: a JSON object's, a W3C log's, LTSV's, or pairs of names and values."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from loadgen.logs.layouts import (
    CLIENT_NAMES,
    FIELD_PREFIXES,
    FIELD_TABLES,
    FIELDS,
    LEVEL_NAMES,
    NAMES,
    OWN_NAMES,
)
from loadgen.logs.messages import is_complaint

Row = dict[str, str]
Path = tuple[str, ...]

DETAILED = "detailed"
"""A row has this role if it has more than the request, its status and its size."""

is_address = re.compile(r"[\d.]+|[\da-f]*:[\da-f:]*:[\da-f:.]*").fullmatch
_is_http_status = re.compile(r"[1-5]\d\d|0").match
_is_client = re.compile(CLIENT_NAMES, re.IGNORECASE).fullmatch
_LOOKS_RIGHT = {
    "status": re.compile(r"\d{1,3}(?:\.0*)?").fullmatch,
    "size": re.compile(r"\d{1,15}(?:\.0*)?").fullmatch,
    "sent": re.compile(r"\d{1,15}").fullmatch,
    "request": re.compile(r"[A-Z-]+ ").match,
    "host": lambda text: not is_address(text),  # Some mean the client by "host".
}


def field_role(name: str) -> str | None:
    """`in_cookie` for `http_cookie` or `cs(Cookie)`, and so on."""
    plain = name.lower().replace("-", "_").removesuffix(")")
    for side, prefixes in FIELD_PREFIXES.items():
        for prefix in prefixes:
            if plain.startswith(prefix) and plain[len(prefix) :] in FIELDS[side]:
                return f"{side}_{plain[len(prefix) :]}"
    return None


def names_a_client(names: Iterable[str]) -> bool:
    return any(map(_is_client, names))


def ranked_roles(names: Iterable[str]) -> list[tuple[str, str]]:
    """Each role that these names can fill, with the name; for one role, the best name first."""
    spelled = {name.lower(): name for name in names}
    roles = [
        (role, spelled[name])
        for role, known in NAMES.items()
        for name in known.lower().split()
        if name in spelled
    ]
    return roles + [(role, name) for name in spelled.values() if (role := field_role(name))]


class NamedFields:
    def __init__(self, chosen: Mapping[str, str]) -> None:
        """`chosen` gives the paths that the user has named for some roles."""
        self.roles_found: set[str] = set()
        """Of the chosen ones."""
        self.first_records: list[dict[str, Any]] = []
        """For a message that says what the file has instead."""
        self._chosen = chosen
        self._plan = lru_cache(256)(self._make_plan)

    def row(self, record: dict[str, Any]) -> Row:
        row: Row = {}
        if len(self.first_records) < 20:
            self.first_records.append(record)
        paths, details = self._plan(tuple(record))
        for role, path, looks_right in paths:
            if role in row and row[role] != "0":
                continue
            value = record[path[0]] if len(path) == 1 else value_at(record, path)
            text = "" if value is None else _text(value)
            if text and text != "-" and (looks_right is None or looks_right(text)):
                row[role] = text
        if self._chosen:
            self.roles_found.update(row)
        for role, path in details:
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
        has_path = row.get("target", "").startswith(("/", "http://", "https://", "*"))
        if "request" in row or (has_path and "method" in row):
            return True
        return has_path and _is_http_status(row.get("status", "")) is not None

    def is_about_a_fault(self, record: dict[str, Any]) -> bool:
        """An error's record may name the request during which it arose."""
        levels = (str(record[name]) for name in LEVEL_NAMES if name in record)
        return "target" not in self._chosen and any(map(is_complaint, levels))

    def _make_plan(self, names: Path) -> tuple[list[tuple[str, Path, Any]], list[tuple[str, Path]]]:
        """Where records with these names may have each role."""
        spelled = {name.lower(): name for name in names}

        def path_to(name: str) -> Path | None:
            first, *rest = name.split(".")
            if name.lower() in spelled:
                return (spelled[name.lower()],)
            return (spelled[first.lower()], *rest) if first.lower() in spelled else None

        wanted = {role: known.split() for role, known in NAMES.items()}
        wanted |= {role: [name] for role, name in self._chosen.items()}
        if "target" in self._chosen:
            wanted["request"] = wanted["query"] = []
        paths = [
            (role, path, _LOOKS_RIGHT.get(role))
            for role, known in wanted.items()
            for name in known
            if (path := path_to(name))
        ]
        details: list[tuple[str, Path]]
        details = [(role, (name,)) for name in names if (role := field_role(name))]
        tables = [(side, path_to(name)) for side, each in FIELD_TABLES.items() for name in each]
        details += [(side, path) for side, path in tables if path]
        if set(OWN_NAMES[:4]) <= set(names):
            details += [(name, (name,)) for name in OWN_NAMES if name in names]
        return paths, details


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
