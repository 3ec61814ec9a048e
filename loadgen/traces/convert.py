"""Writing a trace as keys, CSV or oracleGeneral."""

import contextlib
import csv
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from loadgen.files import writing
from loadgen.reports.tables import inert
from loadgen.traces.oracle_general import write_oracle_general
from loadgen.traces.streams import COMPRESSIONS
from loadgen.traces.trace import Trace
from policies.errors import InputError

_BATCH = 65_536


def write_keys(trace: Trace, file: IO[bytes]) -> None:
    if broken := next((name for name in trace.names if "\n" in name or "\r" in name), None):
        raise InputError(f"key {broken!r} has a line break, so it cannot be a line; give --to csv")
    lines = np.array([f"{name}\n".encode() for name in trace.names], object)
    for start in range(0, len(trace), _BATCH):
        file.write(b"".join(lines[trace.codes[start : start + _BATCH]]))


def write_csv(trace: Trace, file: IO[bytes]) -> None:
    names = np.array([inert(name) for name in trace.names], object)
    for start in range(0, len(trace), _BATCH):
        codes = trace.codes[start : start + _BATCH]
        columns = {"key": names[codes]}
        if trace.sizes is not None:
            columns["size"] = trace.sizes[codes]
        if trace.times is not None:
            columns["time"] = np.datetime_as_string(
                trace.times[start : start + _BATCH].view("datetime64[us]")
            )
        text = io.StringIO()
        # With one column, only quotes tell a comma in a key from a separator.
        writer = csv.writer(
            text,
            lineterminator="\n",
            quoting=csv.QUOTE_ALL if len(columns) == 1 else csv.QUOTE_MINIMAL,
        )
        if not start:
            writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
        file.write(text.getvalue().encode())


WRITERS: dict[str, Callable[[Trace, IO[bytes]], None]] = {
    "keys": write_keys,
    "csv": write_csv,
    "oracleGeneral": write_oracle_general,
}


def format_for(out: str) -> str:
    suffixes = [
        suffix.lower() for suffix in Path(out).suffixes if suffix.lower() not in COMPRESSIONS
    ]
    if suffixes[-1:] in ([], [".txt"], [".keys"]):
        return "keys"
    if suffixes[-1] in (".csv", ".bin", ".oraclegeneral"):
        return "csv" if suffixes[-1] == ".csv" else "oracleGeneral"
    raise InputError(f"cannot tell a format from {out}; end it in .txt, .csv or .bin, or give --to")


def write_trace(trace: Trace, out: str, to: str) -> None:
    with contextlib.ExitStack() as stack:
        file = sys.stdout.buffer if out == "-" else stack.enter_context(writing(Path(out)))
        if compression := COMPRESSIONS.get(Path(out).suffix.lower()):
            file = stack.enter_context(compression[1](file, "wb"))
        WRITERS[to](trace, file)
