"""What a proposal gains, and at which capacity."""

from dataclasses import dataclass, replace

from loadgen.simulation.simulator import Setup
from parsicache.advice.capacities import LITTLE_USE, ladder, suffices
from parsicache.advice.model import Model, Outcome
from parsicache.advice.proposals import Proposal
from policies.capacity import Capacity

LEAST_GAIN = 0.01


@dataclass(frozen=True)
class Finding:
    proposal: Proposal
    capacity: Capacity
    """At which the gains were measured."""
    gain: float
    byte_gain: float | None
    saved_waits: int
    """How many fewer GETs wait for the origin."""

    @classmethod
    def of(cls, proposal: Proposal, before: Outcome, after: Outcome) -> "Finding":
        byte_gain = None
        if before.byte_hit_ratio is not None and after.byte_hit_ratio is not None:
            byte_gain = after.byte_hit_ratio - before.byte_hit_ratio
        gain = (before.missed - after.missed) / after.requests
        return cls(proposal, after.capacity, gain, byte_gain, before.waits - after.waits)

    @property
    def is_worthwhile(self) -> bool:
        gains_bytes = (self.byte_gain or 0) >= LEAST_GAIN and self.gain > -LITTLE_USE
        return self.gain >= LEAST_GAIN or gains_bytes


def weigh(
    proposal: Proposal, model: Model, changed: Model, before: Outcome, may_grow: bool
) -> Finding:
    """With the setup of `before`, or with `may_grow` at the capacity that suffices for `changed`.

    Both models get the same capacity, so that none of the gain comes from the added room alone.
    """
    assert before.setup is not None
    if not may_grow:
        return Finding.of(proposal, before, changed.outcome(before.setup))
    after = _at_sufficient_capacity(changed, before.setup)
    if after.capacity != before.capacity:
        before = model.outcome(after.setup)
    return Finding.of(proposal, before, after)


def _at_sufficient_capacity(model: Model, least: Setup) -> Outcome:
    """It searches downwards, since the answer is seldom far below what holds everything."""
    steps = ladder(model, least.capacity.in_bytes)
    capacities = [least.capacity, *(c for c in steps if c.amount > least.capacity.amount)]
    found = model.outcome(replace(least, capacity=capacities.pop()))
    while capacities:
        smaller = model.outcome(replace(least, capacity=capacities.pop()))
        if not suffices(smaller, model):
            break
        found = smaller
    return found
