"""A made-up trace with the shape of Citi Bike's: skewed stations, and a daily rhythm."""

import numpy as np

from loadgen.traces.trace import Trace
from policies.errors import InputError

MAX_GENERATED = 50_000_000
_TRIPS_A_DAY = 40_000
_STEPS_A_DAY = 96


def synthetic(*, requests: int = 25_000, stations: int = 750, seed: int = 1) -> Trace:
    """Each station has a lognormal popularity, and an hour of the day at which it is busiest."""
    if not (0 < requests <= MAX_GENERATED and 0 < stations <= 1_000_000 and seed >= 0):
        raise InputError(
            f"synthetic needs 1 to {MAX_GENERATED:,} requests, 1 to 1,000,000 stations "
            "and a seed of 0 or more"
        )
    # The legacy generator's stream is frozen, so a seed means the same trace under any numpy.
    rng = np.random.RandomState(seed % 2**32)
    popularity = rng.lognormal(0.0, 1.05, stations)
    peak = rng.choice([0.35, 0.55, 0.75], stations) + rng.normal(0.0, 0.05, stations)
    step = _TRIPS_A_DAY // _STEPS_A_DAY
    pieces = []
    for start in range(0, requests, step):
        weights = popularity * np.exp(0.9 * np.cos(2 * np.pi * (start / _TRIPS_A_DAY - peak)))
        pieces.append(rng.choice(stations, step, p=weights / weights.sum()))
    used, codes = np.unique(np.concatenate(pieces)[:requests], return_inverse=True)
    names = [f"synthetic-{station}" for station in used.tolist()]
    return Trace("synthetic", "synthetic", names, codes.astype(np.uint32))
