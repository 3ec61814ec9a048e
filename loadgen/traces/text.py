"""Bytes to lines: the one place that knows of encodings, line ends and the limit on a line."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain

from loadgen.traces.streams import Source
from policies.errors import InputError

MAX_LINE = 2**20
"""Characters."""
UNTERMINATED = "its last line has no line break; check that it was not cut off"

_BLOCK = 256 * 1024
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]")


def detect_encoding(sample: bytes) -> str | None:
    """None if this is not text. A code page passes as UTF-8, with its other bytes escaped."""
    candidates = [encoding for mark, encoding in _MARKS if sample.startswith(mark)]
    if b"\0" in sample:
        big_endian = sample[::2].count(0) > sample[1::2].count(0)
        candidates.append("utf-16-be" if big_endian else "utf-16-le")
    for encoding in candidates:
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(sample)
        except UnicodeError:
            continue
        if not _CONTROLS.search(text) and (encoding.count("-") == 1 or text[:1].isascii()):
            return encoding
    controls = len(_CONTROLS.findall(sample.decode("latin-1")))
    return None if controls * 50 > len(sample) else "utf-8"


class Text:
    """A source's lines, each with "\\n" unless it is the last and has none."""

    def __init__(self, source: Source, encoding: str) -> None:
        self.name = source.name
        self.unterminated = False
        """Known once the last line has been handed out."""
        self._source, self._encoding = source, encoding
        self._blocks = self._read_blocks()
        self.start: list[str] = []
        """The lines that have been read ahead: at least those of `sample`."""
        while len(self.start) < 200 and (block := next(self._blocks, None)) is not None:
            self.start += block
        self.sample = self.start[:200]

    def blocks(self) -> Iterator[list[str]]:
        return chain([self.start], self._blocks)

    def lines(self) -> Iterator[str]:
        return chain.from_iterable(self.blocks())

    def _read_blocks(self) -> Iterator[list[str]]:
        try:
            errors = "surrogateescape" if self._encoding == "utf-8" else "strict"
            b"a".decode(self._encoding, "ignore")  # Refuses codecs that are not for text.
            decoder = codecs.getincrementaldecoder(self._encoding)(errors)
        except LookupError:
            raise InputError(
                f"--encoding {self._encoding} is not a text encoding that Python knows, such as "
                "cp1252 or utf-16"
            ) from None
        newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
        rest, count, data = "", 0, b"start"
        while data:
            data = self._source.read(_BLOCK)
            try:
                text = rest + newlines.decode(data, final=not data).replace("\ufeff", "")
            except UnicodeError as error:
                raise InputError(
                    f"{self.name} is cut off, or is not {self._encoding}, after line {count}; "
                    "name its encoding with --encoding"
                ) from error
            if "\0" in text:
                line = count + text.count("\n", 0, text.index("\0")) + 1
                raise InputError(
                    f"{self.name}, line {line}: a NUL byte; the file is damaged, is not text, or "
                    "needs --encoding"
                )
            lines = io.StringIO(text).readlines()
            if lines and len(lines[0]) > MAX_LINE:  # Only one that spans blocks can be so long.
                raise InputError(
                    f"{self.name}, line {count + 1}: longer than {MAX_LINE:,} characters; if it is "
                    "JSON, indent it first (jq .)"
                )
            rest = lines.pop() if lines and not text.endswith("\n") else ""
            count += len(lines)
            yield lines
        if rest := rest.rstrip("\x1a"):  # DOS's end-of-file mark.
            self.unterminated = bool(rest.strip())
            yield [rest]


def from_code_page(text: str) -> str:
    """Text with bytes that were not UTF-8, read as Windows-1252 instead."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raw = text.encode(errors="surrogateescape")
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)
    return text
