"""Logs that are one JSON document: a HAR file, an array, or objects that each span lines."""

import json
import re
from collections.abc import Iterator
from typing import Any

from loadgen.traces.text import Text
from policies.errors import InputError

MAX_RECORD = 64 * 2**20
"""Characters. A HAR file's entry may hold a whole body."""

PREAMBLE = r"(?:\s*+(?://|#|```).*\n)*+"
"""Comments above the JSON, or the fence that came along when it was pasted."""

_HAR = re.compile(PREAMBLE + r'\s*\{\s*"log"\s*:\s*\{')
_ARRAY_OR_SPREAD = re.compile(PREAMBLE + r'\s*(?:\[\s*\{\s*"|\{[ \t]*\n\s*")')
_ENTRIES = re.compile(r'"entries"\s*:\s*\[')
_BETWEEN = re.compile(PREAMBLE + r"[\s,]*")
_decode = json.JSONDecoder().raw_decode


def is_document(text: Text) -> bool:
    start = "".join(text.sample)
    is_har = _HAR.match(start) and re.search(r'"(?:entries|creator|pages)"\s*:', start)
    return bool(is_har or _ARRAY_OR_SPREAD.match(start))


def records(text: Text) -> Iterator[tuple[int, Any]]:
    """Each with the number of the line on which it starts. One at a time is in memory."""
    window = _Window(text)
    in_list = window.enter_list()
    while True:
        window.skip(_BETWEEN)
        if window.is_at_end and in_list:
            raise InputError(f"{text.name} is cut off: its list of requests does not end")
        if window.is_at_end or window.rest_starts_with("]"):
            return
        yield window.line, window.value()


class _Window:
    def __init__(self, text: Text) -> None:
        self.line = 1
        self._name, self._blocks = text.name, text.blocks()
        self._text, self._at = "", 0
        self._read_more()

    @property
    def is_at_end(self) -> bool:
        return self._at == len(self._text)

    def rest_starts_with(self, text: str) -> bool:
        return self._text.startswith(text, self._at)

    def enter_list(self) -> bool:
        if not _HAR.match(self._text):
            self.skip(_BETWEEN)
            self._move_to(self._at + (in_list := self.rest_starts_with("[")))
            return in_list
        while (entries := _ENTRIES.search(self._text)) is None:
            if not self._read_more():
                raise InputError(f"{self._name} is a HAR file with no entries")
        self._move_to(entries.end())
        return True

    def skip(self, pattern: re.Pattern[str]) -> None:
        while (found := pattern.match(self._text, self._at)) is not None:
            self._move_to(found.end())
            if not (self.is_at_end and self._read_more()):
                return

    def value(self) -> Any:
        while True:
            try:
                value, end = _decode(self._text, self._at)
            except RecursionError:
                raise self._error("its JSON is nested too deeply") from None
            except ValueError as error:
                # The window ends with a line, and no token of JSON spans two.
                ran_out = not self._text[getattr(error, "pos", 0) :].strip()
                if not (ran_out and self._read_more()):
                    cause = getattr(error, "msg", error)
                    raise self._error(f"this record is cut off, or is not JSON: {cause}") from None
            else:
                self._move_to(end)
                return value

    def _move_to(self, place: int) -> None:
        self.line += self._text.count("\n", self._at, place)
        self._at = place

    def _read_more(self) -> bool:
        """At least as much again, so that a long record is not parsed over and over."""
        rest, more = self._text[self._at :], ""
        if len(rest) > MAX_RECORD:
            raise self._error(f"this record is longer than {MAX_RECORD:,} characters")
        while len(more) <= len(rest) and (block := next(self._blocks, None)) is not None:
            more += "".join(block)
        self._text, self._at = rest + more, 0
        return bool(more)

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._name}, line {self.line}: {cause}")
