"""From what the user names, a path or a generator, to a trace."""

import bz2
import csv
import gzip
import io
import lzma
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import zstandard

from loadgen.traces.lower_bound import lower_bound
from loadgen.traces.synthetic import synthetic
from loadgen.traces.trace import Trace
from policies.errors import InputError
from policies.spec import parse_spec

GENERATORS: dict[str, Callable[..., Trace]] = {"synthetic": synthetic, "lower-bound": lower_bound}

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"BZh": bz2.decompress,
    b"\x28\xb5\x2f\xfd": lambda data: zstandard.ZstdDecompressor().decompressobj().decompress(data),
}


def load_trace(source: str | Path, *, limit: int | None = None) -> Trace:
    text = str(source)
    if text.partition(":")[0] in GENERATORS:
        spec = parse_spec(text, "trace", GENERATORS)
        return replace(spec.factory(**spec.parameters), name=text).head(limit)
    try:
        data = sys.stdin.buffer.read() if text == "-" else Path(text).read_bytes()
        for magic, decompress in _DECOMPRESSORS.items():
            if data.startswith(magic):
                data = decompress(data)
        lines = data.decode("utf-8-sig")
    except (OSError, EOFError, ValueError, lzma.LZMAError, zstandard.ZstdError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read trace {text}: {cause}") from error
    if re.match(r"[^\n]*start.station.id", lines, re.IGNORECASE):
        return _read_citibike(text, lines).head(limit)
    return Trace.of(filter(None, map(str.strip, lines.splitlines())), name=text).head(limit)


def _read_citibike(name: str, text: str) -> Trace:
    header, *rows = filter(None, csv.reader(io.StringIO(text, newline="")))
    columns = [re.sub(r"[ _]", "", column.lower()) for column in header]
    station = columns.index("startstationid")
    keys = [row[station] for row in rows if row[station] not in ("", "NULL", "\\N")]
    skipped = {"no start station": len(rows) - len(keys)}
    return replace(Trace.of(keys, name=name), format="citibike", skipped=skipped)
