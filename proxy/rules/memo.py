"""Remembering what a function gives for the values that come again and again.

Clients and origins choose those values, so a memo has a bound in bytes, which `lru_cache` has not.
"""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class Memo(dict[bytes, T]):
    """`memo[value]` is `compute(value)`. It keeps no long value, and a full memo is emptied."""

    def __init__(self, compute: Callable[[bytes], T], size: int = 256, longest: int = 160) -> None:
        self._compute, self._size, self._longest = compute, size, longest

    def __missing__(self, value: bytes) -> T:
        result = self._compute(value)
        if len(value) <= self._longest:
            if len(self) >= self._size:
                self.clear()
            self[value] = result
        return result


def memoized(compute: Callable[[bytes], T]) -> Callable[[bytes], T]:
    return Memo(compute).__getitem__
