"""Queries that are logged apart from the path: joining them, and noticing those that are not."""

import re
from functools import lru_cache
from typing import Any

from loadgen.traces.layout import simple

_ABSENT = frozenset({"", "-", "null", "(null)", "none", "\\n", "{}", "[]"})
_MAX_DEPTH = 4
_has_query = re.compile(r"\?\S").search
_is_query = re.compile(r"\?\w\S*|[\w.%\[\]-]+=[^\s;=][^\s;]*").fullmatch
_is_number = re.compile(r"[\d.]+").fullmatch
_QUERY_NAME = re.compile(r"query|param|args|search|qs$")
_OTHER_NAME = re.compile(
    r"cookie|header|refer|agent|cache|range|trace|auth|body|forward|^(?:bytes|maxage|root|rt)$"
)
_WORD = re.compile(r'(?:[^\s"|]|"[^"]*")+')


def with_query(target: str, query: str) -> str:
    """The target with the query that was logged beside it, unless it has one already."""
    query = query.strip().removeprefix("?")
    if query.lower() in _ABSENT or _has_query(target):
        return target
    return f"{target.removesuffix('?')}?{query}"


def query_text(value: Any) -> str:
    """A query as a URL has it, also from an object or a list of parameters."""
    if isinstance(value, list):
        return "&".join(map(query_text, value))
    if not isinstance(value, dict):
        return "" if value is None else str(value)
    if value.keys() == {"name", "value"}:
        value = {value["name"]: value["value"]} if isinstance(value["name"], str) else value
    return "&".join(
        f"{name}={'' if each is None else str(each).replace('&', '%26')}"
        for name, values in value.items()
        for each in (values if isinstance(values, list) else [values])
    )


class UnreadQueries:
    """Watches a file's rows for something like a query, while none of its requests has one."""

    def __init__(self) -> None:
        self._remark = ""
        self.are_read = False
        """Some request has come with its query, so there is no more to watch for."""

    @property
    def remark(self) -> str:
        return "" if self.are_read else self._remark

    def watch(self, row: dict[str, str], source: str | dict[str, Any]) -> None:
        """`source` is the line or the record that gave the row."""
        target = row.get("request") or row.get("target", "")
        if self.are_read or "/" not in target:
            return
        self.are_read = bool(_has_query(with_query(target, row.get("query", ""))))
        if self.are_read or self._remark:
            return
        if isinstance(source, dict):
            self._remark = unread_field(name) if (name := _field_with_query(source)) else ""
        elif word := _word_with_query(source):
            self._remark = (
                f"{word[:60]!r} may be a query, but is no part of its key; if it is one, give "
                "--log-format with $args in its place"
            )


def unread_field(name: str) -> str:
    """The remark on a field or a column whose queries are left out."""
    return (
        f"{name[:60]!r} seems to hold a query, but is no part of the keys; it is joined to the "
        "path if it is named 'query', in a log with methods that is read without --key-column"
    )


def _field_with_query(record: dict[str, Any], depth: int = 0) -> str:
    for name, value in record.items():
        if not value or (is_named := _names_a_query(name)) is None:
            continue
        if isinstance(value, str):
            is_filled = is_named and value.lower() not in _ABSENT and not _is_number(value)
            if is_filled or _is_query(value):
                return name
        elif is_named and isinstance(value, dict | list):
            return name
        elif isinstance(value, dict) and depth < _MAX_DEPTH:  # noqa: SIM102
            if inner := _field_with_query(value, depth + 1):
                return f"{name}.{inner}"
    return ""


def _word_with_query(line: str) -> str:
    """Several words like `a=1` are the server's own fields, unless one shows itself a query."""
    if "=" not in line and "?" not in line:
        return ""
    words = (word[0].replace('"', "") for word in _WORD.finditer(line))
    pairs = list(filter(_is_query, words))
    for pair in pairs:
        name, _, value = pair.partition("=")
        is_named = _names_a_query(name)
        is_alone = len(pairs) == 1 and is_named is not None and "." not in value
        if pair[0] == "?" or "&" in pair or (value != "-" and (is_named or is_alone)):
            return pair
    return ""


@lru_cache(1024)
def _names_a_query(name: str) -> bool | None:
    """None if it names something else that is spelled like one, such as a cookie."""
    plain = simple(name[:100])
    return None if _OTHER_NAME.search(plain) else bool(_QUERY_NAME.search(plain))
