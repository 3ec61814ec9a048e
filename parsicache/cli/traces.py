"""Loading the traces that a command names."""

from loadgen.traces.load import load_trace
from loadgen.traces.trace import Trace
from parsicache.cli.console import remark


def read_trace(source: str, limit: int | None) -> Trace:
    trace = load_trace(source, limit=limit)
    for cause, count in trace.skipped.items():
        if count:
            remark(f"{trace.name}: skipped {count:,} rows: {cause}")
    return trace
