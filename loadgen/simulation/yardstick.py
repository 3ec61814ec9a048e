"""What the runs on one trace at one capacity are measured against."""

from dataclasses import dataclass, replace

import numpy as np

from loadgen.simulation.conditions import PLAIN, Conditions
from loadgen.simulation.simulator import Setup, Simulation, Tally, timeline_of
from loadgen.traces.trace import Trace
from policies.bound import lower_bounds
from policies.capacity import Capacity
from policies.registry import DEFAULT_SEED, parse_policy

Timeline = tuple[tuple[int, int], ...]
"""Requests so far, and misses so far."""

BOUND_EVERY = 5
"""The bound is computed at one in this many of a run's checkpoints."""


@dataclass(frozen=True)
class Yardstick:
    belady: Tally
    belady_is_optimal: bool
    lower_bound: Timeline


def yardstick(trace: Trace, capacity: Capacity, conditions: Conditions = PLAIN) -> Yardstick:
    setup = Setup(parse_policy("belady"), capacity, DEFAULT_SEED)
    simulation = Simulation(trace, setup, conditions=conditions)
    belady, warm_up = simulation.counted(), conditions.warm_up
    if trace.sizes is not None and simulation.cache.sizes_differ:
        times = sorted(time for time, _ in belady.timeline[::-BOUND_EVERY])
        bounds = lower_bounds(trace.keys, trace.sizes[trace.codes], capacity.amount, times, warm_up)
        bound = list(zip(times, bounds, strict=True))
    elif warm_up:
        bound = _best_after_any_warm_up(trace, setup, warm_up)
    else:
        bound = simulation.tally.timeline  # Belady's misses without expiry.
    if conditions.ttl is not None:  # Expiry only adds misses, so those bounds still hold.
        unavoidable = dict(timeline_of(conditions.unavoidable_misses(trace)))
        bound = [(time, max(misses, unavoidable[time])) for time, misses in bound]
    is_optimal = conditions.ttl is None and not simulation.cache.sizes_differ
    return Yardstick(belady, is_optimal, tuple(bound))


def _best_after_any_warm_up(trace: Trace, setup: Setup, warm_up: int) -> list[tuple[int, int]]:
    """Belady's misses without expiry, if it may begin with any of the warm-up's keys.

    Another policy may end the warm-up better placed than Belady, which also saved misses in it.
    With each key there only once, Belady has none to save.
    """
    seen = np.unique(trace.codes[:warm_up])
    codes = np.concatenate([seen, trace.codes[warm_up:]])
    last = trace.codes[warm_up - 1]  # It is held in any case, so it must stay the last.
    codes[: len(seen)] = [*seen[seen != last], last]
    once = replace(trace, codes=codes, times=None, lifetimes=None)
    return Simulation(once, setup, conditions=Conditions(warm_up=len(seen))).counted().timeline
