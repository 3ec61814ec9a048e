"""Gathering rows into a `Log`, from one file or from several."""

import re
import sys
from array import array
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from loadgen.logs.facts import facts_of
from loadgen.logs.log import CHANGE, GET, NO_ANSWER, NO_FACTS, NO_RANGE, Facts, Log, Url
from loadgen.logs.named import DETAILED, Row
from loadgen.logs.queries import with_query
from loadgen.logs.ranges import logged_range
from loadgen.traces.times import SECOND, TimeParser

AS_SENT = "".join(map(chr, range(0x21, 0x7F))).replace("#", "")

_CHANGING = frozenset({"POST", "PUT", "PATCH", "DELETE", "PURGE"})
_REQUEST = re.compile(r"(\S+) +(.*?\S)(?: +HTTP/[\d.]+)? *")
_ABSOLUTE = re.compile(r"(https?)://(?:[^/?@]*@)?([^/?#]*)/?([^#]*)", re.IGNORECASE)
_ESCAPE = re.compile(rb'\\(?:x([0-9a-fA-F]{2})|(["\\]))')
_is_plain = re.compile(r'[!"$-\[\]-~]*').fullmatch
_HOST = r"((?:[\w-]+\.)+[a-zA-Z][\w-]*(?::\d+)?|[\w.-]+:(?:80|443|8\d{3})|localhost)"
_FORWARDERS = r'(?:"[^"]*" |(?:[\da-f.:]+, )+)?'
_HOST_BEFORE_CLIENT = re.compile(rf'(?:^|\s)"?{_HOST}"? {_FORWARDERS}"?(?!- )\S+ \S+ \S+ $')
_HOST_AFTER_CLIENT = re.compile(rf"[\da-f.:]+ {_HOST} (?:- )*")
_HOST_BETWEEN = re.compile(rf'(?:^|[\s={{|])"?{_HOST}"?(?=[\s|}}])')
_SCHEME_OF_PORT = {"80": "http", "443": "https"}


class Collector:
    def __init__(
        self, clock: TimeParser, skipped: Counter[str], note: Callable[[str], None], are_keys: bool
    ) -> None:
        """With `are_keys`, a target may be any text."""
        self.gets = 0
        self._clock, self._skipped, self._note, self._are_keys = clock, skipped, note, are_keys
        self._urls: dict[Url, int] = {}
        self._spellings: dict[tuple[str, str, str], int] = {}
        self._facts: dict[Facts, int] = {NO_FACTS: 0}
        self._kinds, self._url_codes, self._fact_codes = array("B"), array("I"), array("I")
        self._statuses, self._sizes, self._sent = array("H"), array("q"), array("q")
        self._times = array("q")
        self._ranges = array("q")
        """For each 206 in turn, the two numbers of its range."""
        self._types: dict[int, str] = {}
        self._last_time: tuple[str, int | None] = ("", None)
        self._untimed = self._unsized = 0

    def add(self, row: Row, where: Callable[[], str]) -> None:
        method, target = self._method_and_target(row)
        status = (_bytes(row["status"]) or NO_ANSWER) if "status" in row else 0
        if method != "GET" or not target:
            self._skipped["not a GET"] += 1
            if not (target and method in _CHANGING and status < 400):
                return
        self.gets += method == "GET"
        self._kinds.append(GET if method == "GET" else CHANGE)
        spelling = (row.get("scheme", ""), row.get("host") or _virtual_host(row), target)
        if (code := self._spellings.get(spelling)) is None:
            code = self._urls.setdefault(self._url(*spelling), len(self._urls))
            self._spellings[spelling] = code
        self._url_codes.append(code)
        self._statuses.append(status)
        whole_size = 0
        if status == 206:
            *numbers, whole_size = logged_range(row)
            self._ranges.extend(numbers)
        self._add_size(row, whole_size, has_body=method == "GET" and status in (0, 200, 206))
        if method == "GET" and status in (200, 206) and "/" in row.get("type", ""):
            self._types[code] = sys.intern(row["type"])
        self._times.append(time := self._time(row, where))
        facts = facts_of(row, time / SECOND) if DETAILED in row else NO_FACTS
        self._fact_codes.append(self._facts.setdefault(facts, len(self._facts)))

    def finish(self) -> Log:
        sizes, times = np.array(self._sizes), np.array(self._times)
        has_sizes = bool(sizes.any()) or not self._unsized
        if self._unsized:
            self._note(
                f"no size can be told for {self._unsized:,} requests; if the log has one, "
                "--log-format says where, or --size-column in a table, JSON or LTSV"
            )
        if self._lacks_queries():
            self._note("some queries seem to have been left out, so their URLs count as one")
        is_timed = 2 * self._untimed <= len(times)
        if is_timed and self._untimed:
            self._note(f"{self._untimed:,} requests have no time, and get their neighbour's")
            known = np.flatnonzero(times)
            times[: known[0] if len(known) else 0] = times[known[:1]].sum()
        return Log(
            list(self._urls),
            list(self._facts),
            has_sizes,
            np.array(self._kinds),
            np.array(self._url_codes),
            np.array(self._fact_codes),
            np.array(self._statuses),
            sizes,
            np.array(self._sent),
            times if is_timed else None,
            self._all_ranges(),
            self._types,
        )

    def _all_ranges(self) -> NDArray[np.int64] | None:
        if not self._ranges:
            return None
        ranges = np.full((len(self._statuses), 2), NO_RANGE)
        ranges[np.array(self._statuses) == 206] = np.reshape(self._ranges, (-1, 2))
        return ranges

    def _lacks_queries(self) -> bool:
        """Some targets end in `?`, and none goes on. Style sheets ask for `.eot?` fonts just so."""
        marked = [url.target for url in self._urls if "?" in url.target]
        return all(t.endswith("?") for t in marked) and not all(t.endswith(".eot?") for t in marked)

    def _add_size(self, row: Row, whole_size: int, has_body: bool) -> None:
        self._unsized += has_body and "size" not in row
        size = _bytes(row.get("size"))
        sent = _bytes(row["sent"]) if "sent" in row else size
        if part := row.get("out_content_range"):
            size = _bytes(part.rpartition("/")[2])
        self._sizes.append(max(size, sent, whole_size))
        self._sent.append(sent)
        if row.get("other_size"):
            self._note(
                "two numbers follow the status, and the first is read as the size; --log-format "
                "can say otherwise"
            )

    def _method_and_target(self, row: Row) -> tuple[str, str]:
        if "request" in row:
            found = _REQUEST.fullmatch(row["request"])
            method, target = found.groups() if found else ("", "")
        else:
            method, target = row.get("method", "GET").strip().upper(), row.get("target", "").strip()
            if "method" not in row and not self._are_keys:
                self._note("it gives no methods, so every request is taken as a GET")
        return method, with_query(target, row["query"]) if target and "query" in row else target

    def _url(self, scheme: str, host: str, target: str) -> Url:
        if absolute := _ABSOLUTE.match(target):
            scheme, host, target = absolute[1], absolute[2], "/" + absolute[3]
        if not _is_plain(target) and (target[0] == "/" or not self._are_keys):
            # As it can be sent again: the log's escapes undone, and other bytes percent-encoded.
            raw = _ESCAPE.sub(lambda m: m[2] or bytes.fromhex(m[1].decode()), _encoded(target))
            target = quote(raw, safe=AS_SENT)
        return Url(*_site(scheme, host), target)

    def _time(self, row: Row, where: Callable[[], str]) -> int:
        text = row.get("time", "")
        if "date" in row and len(text) < 16 and (":" in text or not text):
            text = f"{row['date']} {text}"
        last_text, time = self._last_time
        if text != last_text or not text:
            try:
                time = _iso_time(text) or self._clock.parse(text, False, where)
                self._last_time = text, time
            except ValueError as error:
                self._untimed += 1
                if text and self._untimed == 1:
                    self._note(f"a time is ignored: {where()}: {text[:60]!r} {error}")
        return time or 0


def _virtual_host(row: Row) -> str:
    around, found = row.get("around", ""), None
    if around.count(" ") > 3:
        found = _HOST_BEFORE_CLIENT.search(around)
    elif not around.endswith("- - "):
        found = _HOST_AFTER_CLIENT.fullmatch(around)
    if found is None and "between" in row:
        found = _HOST_BETWEEN.search(row["between"])
    return found[1] if found else ""


@lru_cache(4096)
def _site(scheme: str, host: str) -> tuple[str, str]:
    name, _, port = (host := host.lower().strip("-")).rpartition(":")
    if port in _SCHEME_OF_PORT:
        scheme, host = scheme or _SCHEME_OF_PORT[port], name
    return scheme.lower().strip("-"), quote(_encoded(host.removesuffix(".")), safe=":[]")


def _encoded(text: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:  # Half of a pair, as JSON can spell it.
        return text.encode(errors="backslashreplace")


def _bytes(text: str | None) -> int:
    digits = (text or "").partition(".")[0]
    return int(digits) if digits.isdecimal() and len(digits) <= 15 else 0


def _iso_time(text: str) -> int | None:
    """The quick way, for the usual spelling."""
    if len(text) < 19 or text[4] != "-":
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return round((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() * SECOND)
