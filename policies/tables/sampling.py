"""Uniform sampling in O(count), with draws that do not depend on the Python version."""

from collections.abc import Sequence
from random import Random

from policies.keys import Key


def sample_prefix(keys: Sequence[Key], length: int, count: int, rng: Random) -> list[Key]:
    """`count` of the first `length` keys, without replacement and in random order."""
    random = rng.random
    chosen: list[Key] = []
    moved: dict[int, int] = {}  # Fisher-Yates, with the swaps kept apart from `keys`.
    for last in range(length - 1, max(length - count, 0) - 1, -1):
        index = int(random() * (last + 1))
        chosen.append(keys[moved.get(index, index)])
        moved[index] = moved.get(last, last)
    return chosen
