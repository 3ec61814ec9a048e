"""The quantities in the paper's theorems, measured on one run."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from policies.cache import Cache
from policies.keys import Key, next_times
from policies.paper.marking import Marking


@dataclass(frozen=True)
class Analysis:
    eta: float
    """The prediction error η: the sum of |predicted - actual| over the finite answers."""
    inversions: int
    """Pairs of answers in which the key that returns first was not predicted to."""
    phases: int | None
    """None, like `clean_pages`, for a capacity in bytes."""
    clean_pages: int | None
    """Summed over the phases. Every key of the first phase is clean."""
    chain_lengths: dict[int, int] | None
    """How many chains had each number of evictions; None unless the policy is a marking one."""
    mean_chain_length: float | None


class Analyst:
    """Listens to a run's queries."""

    def __init__(self, keys: Sequence[Key]) -> None:
        self._keys = keys
        self._following = next_times(keys).data
        self._next: dict[Key, int] = {}
        self._seen = 0
        self._predicted = array("d")
        self._actual = array("d")

    def on_query(self, now: int, keys: Sequence[Key], waits: Sequence[float]) -> None:
        since = slice(self._seen, now - 1)
        self._next.update(zip(self._keys[since], self._following[since], strict=True))
        self._seen = now - 1
        self._next[self._keys[now - 1]] = self._following[now - 1]  # The newcomer's.
        self._predicted.extend([now + wait for wait in waits])
        self._actual.extend([self._next.get(key, np.nan) for key in keys])

    def conclude(self, cache: Cache) -> Analysis:
        predicted, actual = np.array(self._predicted), np.array(self._actual)
        finite = np.isfinite(predicted) & np.isfinite(actual)
        predicted, actual = predicted[finite], actual[finite]
        clean = None if cache.capacity.in_bytes else clean_pages(self._keys, cache.capacity.amount)
        chains = chain_lengths(cache.policy) if isinstance(cache.policy, Marking) else None
        return Analysis(
            eta=float(np.abs(predicted - actual).sum()),
            inversions=count_inversions(predicted, actual),
            phases=None if clean is None else len(clean),
            clean_pages=None if clean is None else sum(clean),
            chain_lengths=chains,
            mean_chain_length=cache.evictions / sum(chains.values()) if chains else None,
        )


def clean_pages(keys: Sequence[Key], k: int) -> list[int]:
    """For each phase, its distinct keys that the phase before did not have."""
    counts: list[int] = []
    previous: set[Key] = set()
    current: set[Key] = set()
    for key in keys:
        if key not in current and len(current) == k:
            counts.append(len(current - previous))
            previous, current = current, set()
        current.add(key)
    return [*counts, len(current - previous)]


def chain_lengths(policy: Marking) -> dict[int, int]:
    reaching = policy.chains_reaching
    ending = {length: reaching[length] - reaching[length + 1] for length in sorted(reaching)}
    return {length: count for length, count in ending.items() if count}


def count_inversions(predicted: NDArray[np.float64], actual: NDArray[np.float64]) -> int:
    """Pairs with actual[i] < actual[j] but predicted[i] >= predicted[j], in O(n log n)."""
    places = np.arange(len(actual))
    # In order of actual time, a tie in the prediction must count and a tie in both must not.
    predicted, actual = (column[np.lexsort((predicted, actual))] for column in (predicted, actual))
    ranks = np.empty_like(places)
    ranks[np.lexsort((places, -actual, predicted))] = places
    total = 0
    # A radix sort from the top bit: each 0 passes the 1s before it that share its higher bits.
    for bit in reversed(range(len(ranks).bit_length())):
        ones = ranks >> bit & 1
        starts = ranks >> bit + 1 << bit + 1
        before = np.cumsum(ones) - ones
        before -= before[starts]
        total += int(before[ones == 0].sum())
        ranks[np.where(ones, starts + (1 << bit) + before, places - before)] = ranks.copy()
    return total
