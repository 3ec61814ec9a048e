"""A table that remembers the order in which its keys came, and never stops to grow."""

from collections.abc import Iterator
from typing import Protocol

from policies.keys import Key
from policies.tables.buckets import BucketQueue, Member
from policies.tables.sharded import SHARDS


class OrderedTable(Protocol):
    """As much of an `OrderedDict` as the policies use."""

    def __setitem__(self, key: Key, value: int, /) -> None: ...
    def __getitem__(self, key: Key, /) -> int: ...
    def __contains__(self, key: Key, /) -> bool: ...
    def __iter__(self) -> Iterator[Key]: ...
    def __len__(self) -> int: ...
    def pop(self, key: Key, default: int, /) -> int: ...
    def popitem(self, last: bool, /) -> tuple[Key, int]: ...


class _Item(Member, eq=False, gc=False):
    key: Key
    value: int


class ShardedOrdered:
    def __init__(self) -> None:
        self._shards: list[dict[Key, _Item]] = [{} for _ in range(SHARDS)]
        self._order = BucketQueue[_Item]()
        self._length = 0

    def __setitem__(self, key: Key, value: int) -> None:
        shard = self._shards[key % SHARDS]
        if key in shard:
            shard[key].value = value
            return
        shard[key] = item = _Item(0, key, value)
        self._order.put(item, 0)
        self._length += 1

    def __getitem__(self, key: Key) -> int:
        return self._shards[key % SHARDS][key].value

    def __contains__(self, key: Key) -> bool:
        return key in self._shards[key % SHARDS]

    def __iter__(self) -> Iterator[Key]:
        """Only its first key can be relied on."""
        while self._length and self._order.first() is None:
            pass
        return (item.key for _, item in self._order.in_order())

    def __len__(self) -> int:
        return self._length

    def pop(self, key: Key, default: int) -> int:
        item = self._shards[key % SHARDS].pop(key, None)
        if item is None:
            return default
        item.place = 0
        self._length -= 1
        return item.value

    def popitem(self, last: bool) -> tuple[Key, int]:
        """It gives the oldest, so `last` must be false."""
        if last or not self._length:
            raise KeyError("it has no such item")
        while not (taken := self._order.take(1)):
            pass
        key = taken[0].key
        return key, self.pop(key, 0)
