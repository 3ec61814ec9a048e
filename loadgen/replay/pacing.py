"""When each request of a replay is due. There is no clock here."""

import itertools
from collections.abc import Iterator

import numpy as np

from loadgen.traces.times import SECOND
from loadgen.traces.trace import Trace
from policies.errors import InputError


def schedule(
    trace: Trace, rate: float | None, speed: float | None, loop: bool
) -> Iterator[tuple[int, float | None]]:
    """Each request's code, with its seconds from the start, or None if it is not paced."""
    rounds = itertools.count() if loop else range(1)
    if speed is None:
        codes = (code for _ in rounds for code in trace.codes.data)
        return ((code, n / rate if rate else None) for n, code in enumerate(codes))
    if rate is not None:
        raise InputError("choose one of --rate and --speed")
    if trace.times is None:
        raise InputError(f"--speed follows a trace's times, and {trace.name} has none; use --rate")
    # A log is written as requests end, so its times may step back. Such a request is due at once.
    offsets = (np.maximum.accumulate(trace.times) - trace.times[0]) / SECOND / speed
    period = float(offsets[-1]) * len(trace) / max(1, len(trace) - 1) or 1 / speed
    return (
        (code, lap * period + offset)
        for lap in rounds
        for code, offset in zip(trace.codes.data, offsets.data, strict=True)
    )
