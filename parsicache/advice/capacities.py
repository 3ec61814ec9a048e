"""Which capacities are tried, and which of them suffice."""

import math

from parsicache.advice.model import Model, Outcome
from policies.capacity import Capacity

LITTLE_USE = 0.005
"""More capacity is of little use once no amount of it would add more to either hit ratio."""
STEPS = 9


def ladder(model: Model, in_bytes: bool) -> list[Capacity]:
    """Powers of two, up to the first that holds everything."""
    needed = model.footprint + model.distinct if in_bytes else model.distinct
    least = 20 if in_bytes and needed > 2**22 else 12 if in_bytes else 0
    top = max(least, math.ceil(math.log2(max(needed, 1))))
    return [Capacity(2**power, in_bytes) for power in range(max(least, top - STEPS), top + 1)]


def suffices_for_requests(outcome: Outcome, model: Model) -> bool:
    return outcome.hit_ratio >= model.unlimited.hit_ratio - LITTLE_USE


def suffices(outcome: Outcome, model: Model) -> bool:
    """For requests and for bytes."""
    lost_bytes = (model.unlimited.byte_hit_ratio or 0) - (outcome.byte_hit_ratio or 0)
    return suffices_for_requests(outcome, model) and lost_bytes <= LITTLE_USE
