"""Greedy-Dual-Size-Frequency (Cherkasova, 1998)."""

from collections.abc import MutableMapping

from policies.keys import Key
from policies.policy import MAX_REQUEUED, Answers, Policy, PolicyContext, saves_bytes
from policies.tables.pool import Pool, Ranked


class _Resident(Ranked, gc=False):
    key: Key
    requests: int = 1
    clock_at_hit: float | None = None
    """A hit only notes the clock. The key moves in the queue when it reaches the front."""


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
        self._residents: MutableMapping[Key, _Resident] = context.new_table()
        self._queue = Pool[_Resident]()
        self._chosen: list[_Resident] = []
        """The victims that `declines` has found for the newcomer, the first one last."""

    def insert(self, key: Key, size: int) -> None:
        self._residents[key] = resident = _Resident(0, 0, size, key)
        self._queue.put(resident, self._priority(self._clock, 1, size))

    def hit(self, key: Key) -> None:
        resident = self._residents[key]
        resident.requests += 1
        resident.clock_at_hit = self._clock

    def remove(self, key: Key) -> None:
        self._queue.remove(self._residents.pop(key))

    def declines(self, incoming: Key, size: int, needed: int, answers: Answers) -> bool:
        own, examined = self._priority(self._clock, 1, size), []
        while needed > 0:
            examined.append(resident := self._pop_lowest())
            if resident.rank > own:
                self._queue.put_back(examined)
                self._clock = own
                return True
            needed -= resident.size
        self._chosen = examined[::-1]
        return False

    def evict(self, incoming: Key, answers: Answers) -> Key:
        victim = self._chosen.pop() if self._chosen else self._pop_lowest()
        self._clock = max(self._clock, victim.rank)
        del self._residents[victim.key]
        return victim.key

    def _priority(self, clock: float, requests: int, size: int) -> float:
        return clock + (requests if self._ignores_size else requests / size)

    def _pop_lowest(self) -> _Resident:
        for _ in range(MAX_REQUEUED):
            resident = self._queue.pop()
            if (clock := resident.clock_at_hit) is None:
                return resident
            resident.clock_at_hit = None
            self._queue.put(resident, self._priority(clock, resident.requests, resident.size))
        return self._queue.pop()
