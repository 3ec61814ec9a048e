"""From one line of a log to its row, through whatever wraps it."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import msgspec

from loadgen.logs import layouts
from loadgen.logs.messages import is_complaint
from loadgen.logs.named import NamedFields, Row
from loadgen.logs.names import names_a_client
from loadgen.logs.queries import UnreadQueries

MAX_WRAPPERS = 4
MAX_JOINED = 2**20

_NO_ACCESS = "not an access log's line"


def _compiled(pattern: str) -> re.Pattern[str]:
    def expanded(found: re.Match[str]) -> str:
        return layouts.PARTS[found[1]]

    return re.compile(re.sub(r"(?<!\?P)<(\w+)>", expanded, pattern))


LAYOUTS = {name: _compiled(pattern) for name, pattern in layouts.LINES.items()}
_LAST_RESORT = _compiled(layouts.LAST_RESORT)
_PREFIXES = [re.compile(pattern) for pattern in layouts.PREFIXES]
_any_prefix = re.compile("|".join(re.sub(r"\?P<\w+>", "?:", p) for p in layouts.PREFIXES)).match
_START_OF_OBJECT = re.compile(r'\{\s*"')
_PAIR = re.compile(r'([\w.:-]+)=(?:"((?:[^"\\]|\\.)*+)"|(\S*))')
_W3C_VALUE = re.compile(r'"((?:[^"]|"")*+)"|(\S+)')
is_ltsv_line = re.compile(r"[A-Za-z_][\w.-]*:[^\t]*(?:\t[\w.-]+:[^\t]*)+\s*").fullmatch
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_has_client = lru_cache(64)(names_a_client)


class NoRequest(Exception):
    """The line is skipped. With no cause it is a heading or the like, which is not counted."""


class TooDeep(Exception):
    pass


class LineReader:
    """It remembers a W3C log's fields, and the pieces of a line that a wrapper has split."""

    def __init__(self, own_format: re.Pattern[str] | None, chosen: Mapping[str, str]) -> None:
        self.named = NamedFields(chosen)
        self.queries = UnreadQueries()
        self._own_format = own_format
        self._seen: list[re.Pattern[str]] = []
        """The layouts that have matched so far, in their order. They are tried first."""
        self._w3c_fields: list[str] = []
        self._pieces = ""

    def row(self, line: str, depth: int = 0) -> Row:
        """Raises NoRequest or TooDeep."""
        if depth > MAX_WRAPPERS:
            raise TooDeep(f"it is inside more than {MAX_WRAPPERS} wrappers")
        own = self._own_format and self._own_format.match(line)
        if _any_prefix(line):
            try:
                return self._without_prefix(line, depth)
            except NoRequest as skip:
                if not (
                    own and skip.args
                ):  # Otherwise the user's own format begins like a wrapper.
                    raise
        if own:
            return self._matched_row(own)
        if not line.strip():
            raise NoRequest
        start = _START_OF_OBJECT.search(line) if line.rstrip(", \t").endswith("}") else None
        if start and (record := _parsed(line[start.start() :].rstrip(", \t"))) is not None:
            try:
                row = self.row_of_record(record, depth)
                if start.start() and "status" not in row and is_complaint(line[: start.start()]):
                    raise NoRequest(_NO_ACCESS)
                return row
            except NoRequest:
                if not start.start():  # Otherwise it may be the last field of a line of text.
                    raise
        if self._own_format is not None:
            raise NoRequest("it does not match --log-format")
        if line[0] == "#" and (self._w3c_fields or line.startswith("#Fields:")):
            if line.startswith("#Fields:"):
                self._w3c_fields = line.split()[1:]
            raise NoRequest
        return self._w3c_row(line) if self._w3c_fields else self._text_row(line)

    def row_of_record(self, record: Any, depth: int = 0) -> Row:
        if not isinstance(record, dict) or depth > MAX_WRAPPERS:
            raise NoRequest("not a log line")
        if re.match(layouts.OTHER_LOGGERS, str(record.get("logger"))):
            raise NoRequest(_NO_ACCESS)
        row = self._named_row(record)
        if self.named.is_request(row):
            if "status" not in row and self.named.is_about_a_fault(record):
                raise NoRequest(_NO_ACCESS)
            return row
        for name in layouts.WRAPPING_FIELDS:
            inner = record.get(name)
            if isinstance(inner, dict):
                row = self.row_of_record(inner, depth + 1)
            elif isinstance(inner, str):
                # Docker splits a long line, and ends only its last piece with a line break.
                is_whole = inner.endswith("\n") or "stream" not in record or len(inner) < 2**13
                row = self.row(self._joined(inner, is_whole).rstrip("\r\n"), depth + 1)
            else:
                continue
            times = (record[each] for each in layouts.WRAPPING_TIMES if each in record)
            row["time"] = row.get("time") or str(next(times, ""))
            return row
        raise NoRequest("not a log line")

    def _matched_row(self, found: re.Match[str]) -> Row:
        row = found.groupdict("")
        row["source"] = found.string
        self.queries.watch(row, found.string)
        return row

    def _named_row(self, record: dict[str, Any]) -> Row:
        row = self.named.row(record)
        if row.get("status") == "206" and "range" not in row:
            row["source"] = repr(record)
        self.queries.watch(row, record)
        return row

    def _without_prefix(self, line: str, depth: int) -> Row:
        found = next(filter(None, (prefix.match(line) for prefix in _PREFIXES)))
        outer, inner = found.groupdict(""), line[found.end() :]
        if "part" in outer:
            inner = self._joined(inner, outer["part"] == "F")
        row = self.row(inner, depth + 1)
        row["time"] = row.get("time") or outer.get("time", "")
        if "repeats" in outer:
            row["repeats"] = outer["repeats"]
        return row

    def _joined(self, piece: str, is_last: bool) -> str:
        whole, self._pieces = self._pieces + piece, ""
        if len(whole) > MAX_JOINED:
            raise TooDeep(f"its pieces come to more than {MAX_JOINED:,} characters")
        if not is_last:
            self._pieces = whole
            raise NoRequest
        return whole

    def _text_row(self, line: str) -> Row:
        if "\x1b" in line:
            line = _COLOURS.sub("", line)
        for layout in self._seen:
            if found := layout.match(line):
                return self._matched_row(found)
        if "\t" in line and is_ltsv_line(line) and (row := self._ltsv_row(line)):
            return row
        for layout in LAYOUTS.values():
            if layout not in self._seen and (found := layout.match(line)):
                self._seen = [each for each in LAYOUTS.values() if each in (*self._seen, layout)]
                return self._matched_row(found)
        if found := _LAST_RESORT.match(line):
            return self._matched_row(found)
        if "method=" in line.lower():
            row = self._named_row({name: a or b for name, a, b in _PAIR.findall(line)})
            if "status" in row and self.named.is_request(row):
                return row
        raise NoRequest("not a log line")

    def _ltsv_row(self, line: str) -> Row | None:
        record = dict(field.split(":", 1) for field in line.rstrip().split("\t"))
        if "host" in record and not _has_client(tuple(record)):
            del record["host"]  # By LTSV's usual labels it is the client, and `vhost` the site.
        row = self._named_row(record)
        if "time" in row:
            row["time"] = row["time"].strip("[]")
        is_fault = "status" not in row and self.named.is_about_a_fault(record)
        return row if self.named.is_request(row) and not is_fault else None

    def _w3c_row(self, line: str) -> Row:
        if "\t" in line:
            values = line.split("\t")
        elif ' "' in line:
            values = [quoted or bare for quoted, bare in _W3C_VALUE.findall(line)]
        else:
            values = line.split()
        if len(values) != len(self._w3c_fields):
            raise NoRequest("it does not have the fields that #Fields names")
        row = self._named_row(dict(zip(self._w3c_fields, values, strict=True)))
        if "target" not in row and "request" not in row:
            raise NoRequest("no target")
        return row


def any_request(lines: Iterable[str]) -> bool:
    """Whether any of these lines is in a layout that we know."""
    reader = LineReader(None, {})
    for line in lines:
        try:
            return bool(reader.row(line.rstrip("\n")))
        except NoRequest:
            continue
        except TooDeep:
            return True  # Reading it will say so.
    return False


def _parsed(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except UnicodeEncodeError:  # nginx logs bytes that are not UTF-8 as they came.
        return _parsed(re.sub("[\udc80-\udcff]", lambda m: f"%{ord(m[0]) & 255:02X}", text))
    except RecursionError:
        raise TooDeep("its JSON is nested too deeply") from None
    except msgspec.DecodeError:
        # Without escape=json, nginx writes \x22, which JSON lacks.
        mended = re.sub(r"(?<!\\)\\x([0-9A-Fa-f]{2})", r"%\1", text)
        return None if mended == text else _parsed(mended)
