"""A trace in figures."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from loadgen.traces.times import SECOND
from loadgen.traces.trace import Trace


def describe(trace: Trace) -> dict[str, Any]:
    times, counts = trace.times, np.bincount(trace.codes)
    first, last = (None, None) if times is None else (int(times.min()), int(times.max()))
    return {
        "trace": trace.name,
        "format": trace.format,
        "requests": len(trace),
        "distinct": len(trace.names),
        "skipped": sum(trace.skipped.values()),
        "skipped_by_cause": dict(trace.skipped),
        "one_hit_share": float((counts == 1).mean()),
        "footprint_bytes": None if trace.sizes is None else int(trace.sizes.sum()),
        "start": _moment(first),
        "end": _moment(last),
        "span_seconds": None if first is None or last is None else (last - first) / SECOND,
    }


def _moment(time: int | None) -> str | None:
    if time is None:
        return None
    try:
        moment = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=time)
    except OverflowError:
        return None
    return moment.replace(tzinfo=None).isoformat(" ", "seconds")
