"""A mapping that never stops to grow.

A dict rehashes all of its keys at once when it fills, also under steady turnover. With a million
keys that stalls a live proxy, so there the large tables are split by hash into many small ones.

Under turnover a dict also settles at twice the memory that its keys need. So as keys are removed,
one shard after another is copied to a dict of the right size.
"""

from collections.abc import Iterator, MutableMapping
from itertools import chain
from typing import Any, TypeVar

K = TypeVar("K")
V = TypeVar("V")

SHARDS = 251
COPIES_A_REMOVAL = 8
"""Keys that are copied for each one removed, on average."""
_REQUIRED: Any = object()


class Sharded(MutableMapping[K, V]):
    """Unlike a dict, it keeps no order."""

    __slots__ = ("_last_copied", "_length", "_until_copy", "shards")

    def __init__(self) -> None:
        self.shards: list[dict[K, V]] = [{} for _ in range(SHARDS)]
        self._length = self._last_copied = self._until_copy = 0

    def __getitem__(self, key: K) -> V:
        return self.shards[hash(key) % SHARDS][key]

    def __setitem__(self, key: K, value: V) -> None:
        shard = self.shards[hash(key) % SHARDS]
        self._length += key not in shard
        shard[key] = value

    def __delitem__(self, key: K) -> None:
        self.pop(key)

    def __contains__(self, key: Any) -> bool:
        return key in self.shards[hash(key) % SHARDS]

    def __iter__(self) -> Iterator[K]:
        return chain.from_iterable(self.shards)

    def __len__(self) -> int:
        return self._length

    def get(self, key: K, default: V | None = None) -> V | None:  # type: ignore[override]
        return self.shards[hash(key) % SHARDS].get(key, default)

    def pop(self, key: K, default: Any = _REQUIRED) -> Any:
        shard = self.shards[hash(key) % SHARDS]
        if key not in shard and default is not _REQUIRED:
            return default
        value = shard.pop(key)
        self._length -= 1
        self._until_copy -= 1
        if self._until_copy < 0:
            self._copy_next_shard()
        return value

    def _copy_next_shard(self) -> None:
        self._last_copied = number = (self._last_copied + 1) % SHARDS
        self.shards[number] = shard = dict(self.shards[number])
        self._until_copy = len(shard) // COPIES_A_REMOVAL + 8
