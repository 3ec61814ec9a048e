"""Greedy-Dual-Size-Frequency (Cherkasova, 1998)."""

from policies.keys import Key
from policies.policy import Answers, Policy, PolicyContext, saves_bytes
from policies.tables.pool import Item, Pool


class Gdsf(Policy):
    """Evicts the key of lowest priority: the clock at its last request, plus its requests per byte.

    A newcomer is declined if it would displace a key of higher priority. The clock rises to the
    priority of each key that is evicted or declined, so one that was popular long ago ages out.
    With `save=bytes` the size is left out of the priority: that is LFU with dynamic aging.
    """

    def __init__(self, context: PolicyContext, *, save: str = "requests") -> None:
        super().__init__(context)
        self._ignores_size = saves_bytes(save, "gdsf")
        self._clock = 0.0
        self._sizes: dict[Key, int] = {}
        self._requests: dict[Key, int] = {}
        self._queue = Pool()  # Ranked by the negated priority.
        # A hit only notes the clock. The key moves in the queue when it reaches the front.
        self._clock_at_hit: dict[Key, float] = {}

    def insert(self, key: Key, size: int) -> None:
        self._sizes[key], self._requests[key] = size, 1
        self._queue.put(key, -self._priority(self._clock, 1, size))

    def hit(self, key: Key) -> None:
        self._requests[key] += 1
        self._clock_at_hit[key] = self._clock

    def remove(self, key: Key) -> None:
        del self._sizes[key], self._requests[key]
        self._queue.items.pop(key, None)
        self._clock_at_hit.pop(key, None)

    def declines(self, incoming: Key, size: int, needed: int, answers: Answers) -> bool:
        own, examined = self._priority(self._clock, 1, size), []
        while needed > 0:
            priority, _, key = item = self._pop_lowest()
            examined.append(item)
            if priority > own:
                break
            needed -= self._sizes[key]
        self._queue.put_back(examined)
        if needed > 0:
            self._clock = own
        return needed > 0

    def evict(self, incoming: Key, answers: Answers) -> Key:
        priority, _, victim = self._pop_lowest()
        self._clock = max(self._clock, priority)
        self.remove(victim)
        return victim

    def _priority(self, clock: float, requests: int, size: int) -> float:
        return clock + (requests if self._ignores_size else requests / size)

    def _pop_lowest(self) -> Item:
        while True:
            if (item := self._queue.pop()) is None:
                continue
            key = item[2]
            if (clock := self._clock_at_hit.pop(key, None)) is None:
                return item
            self._queue.put(key, -self._priority(clock, self._requests[key], self._sizes[key]))
