"""S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, SOSP 2023), with libCacheSim's choices."""

from collections.abc import MutableMapping

from policies.capacity import Capacity
from policies.keys import Key
from policies.policy import MAX_REQUEUED, Answers, Policy, PolicyContext

SMALL_SHARE = 0.1
GHOST_SHARE = 0.9
HITS_TO_PROMOTE = 2
MAX_CREDIT = 3


def limits(capacity: Capacity) -> tuple[int, int, int]:
    """Of the small queue, the main one and the ghost."""
    small = max(1, int(capacity.amount * SMALL_SHARE))
    return small, capacity.amount - small, int(capacity.amount * GHOST_SHARE)


class _Queue:
    __slots__ = ("sizes", "used")

    def __init__(self, context: PolicyContext) -> None:
        self.sizes = context.new_ordered_table()
        self.used = 0

    def push(self, key: Key, size: int) -> None:
        self.sizes[key] = size
        self.used += size

    def pop(self) -> tuple[Key, int]:
        oldest = self.sizes.popitem(False)
        self.used -= oldest[1]
        return oldest

    def discard(self, key: Key) -> bool:
        size = self.sizes.pop(key, 0)
        self.used -= size
        return size > 0


class S3Fifo(Policy):
    """New keys prove themselves in a small queue; the main queue reinserts those that are hit.

    A ghost queue remembers the keys that failed, and sends them to the main queue if they return.
    """

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._small_limit, self._main_limit, self._ghost_limit = limits(context.capacity)
        self._small, self._main, self._ghost = (_Queue(context) for _ in range(3))
        self._hits: MutableMapping[Key, int] = context.new_table()
        self._returning = self._has_evicted = False

    def miss(self, key: Key, size: int, answers: Answers) -> None:
        self._returning = self._ghost.discard(key)

    def insert(self, key: Key, size: int) -> None:
        overflow = not self._has_evicted and self._small.used >= self._small_limit
        (self._main if self._returning or overflow else self._small).push(key, size)
        self._hits[key] = 0

    def hit(self, key: Key) -> None:
        self._hits[key] += 1

    def remove(self, key: Key) -> None:
        del self._hits[key]
        if not self._small.discard(key):
            self._main.discard(key)

    def evict(self, incoming: Key, answers: Answers) -> Key:
        self._has_evicted = True
        victim = None if self._main.used > self._main_limit else self._evict_small()
        if victim is None:
            victim = self._evict_main()
        del self._hits[victim]
        return victim

    def _evict_small(self) -> Key | None:
        ghost, promoted = self._ghost, 0
        while self._small.used:
            key, size = self._small.pop()
            if self._hits[key] < HITS_TO_PROMOTE or (promoted := promoted + 1) > MAX_REQUEUED:
                ghost.push(key, size)
                while ghost.used > self._ghost_limit or len(ghost.sizes) > self.context.max_keys:
                    ghost.pop()
                return key
            self._hits[key] = 0
            self._main.push(key, size)
        return None

    def _evict_main(self) -> Key:
        for _ in range(MAX_REQUEUED):
            key, size = self._main.pop()
            if not (hits := self._hits[key]):
                return key
            self._hits[key] = min(hits, MAX_CREDIT) - 1
            self._main.push(key, size)
        return self._main.pop()[0]
