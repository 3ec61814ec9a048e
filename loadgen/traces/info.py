"""A trace in figures."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from loadgen.traces.times import DAY, SECOND
from loadgen.traces.trace import Trace

FIRST_YEARS = 5 * 365 * DAY
"""Times below this count from the start of the trace, and are no dates in the 1970s."""


def describe(trace: Trace) -> dict[str, Any]:
    times, counts = trace.times, np.bincount(trace.codes)
    first, last = (None, None) if times is None else (int(times.min()), int(times.max()))
    dated = last is not None and last >= FIRST_YEARS
    return {
        "trace": trace.name,
        "format": trace.format,
        "requests": len(trace),
        "distinct": len(trace.names),
        "skipped": sum(trace.skipped.values()),
        "skipped_by_cause": dict(trace.skipped),
        "one_hit_share": float((counts == 1).mean()),
        "footprint_bytes": None if trace.sizes is None else int(trace.sizes.sum()),
        "start": _moment(first) if dated else None,
        "end": _moment(last) if dated else None,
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
