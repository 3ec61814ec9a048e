"""The marking core (the paper's Algorithm 1), with phases and eviction chains.

A request marks its key. Only unmarked keys are evicted, and when none is left a new phase unmarks
them all. Marking policies differ only in whom they ask about and how they choose.
"""

from collections import Counter
from collections.abc import MutableMapping, Sequence

from policies.keys import Key
from policies.policy import Answers, Policy, PolicyContext
from policies.tables.sampling import sample_prefix
from policies.tables.sharded import Sharded

_FREED_AT_ONCE = 4096


class Marking(Policy):
    """Every step is O(1), a change of phase included."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        # The unmarked keys are the first `_unmarked` of `_keys`.
        self._keys: list[Key] = []
        self._places: MutableMapping[Key, int] = context.new_table()
        self._unmarked = 0
        # The last key of each chain of this phase, with the evictions on that chain.
        self._chain_ends: MutableMapping[Key, int] = context.new_table()
        self._spent_chains: list[dict[Key, int]] = []  # Freed bit by bit, not in one stall.
        self._position = 0
        self.phases = 1
        self.chains_reaching: Counter[int] = Counter()
        """For each length, how many chains grew at least that long."""

    def distrusts(self, position: int) -> bool:
        """Whether a chain this long must go on at random."""
        return False

    def choose(self, position: int, answers: Answers) -> Key:
        """The victim for the key at `position` of its chain: the furthest answer, else any."""
        if self.distrusts(position):
            self.fallbacks += 1
            answers = {}
        places, unmarked = self._places, self._unmarked
        still_unmarked = [key for key in answers if places[key] < unmarked]
        if still_unmarked:
            return max(still_unmarked, key=answers.__getitem__)
        return self.sample_unmarked(1)[0]

    def chain_position(self, incoming: Key) -> int:
        """0 for a clean key, j for the jth key evicted on a chain. Begins a phase if one is due."""
        if not self._unmarked:
            self.begin_phase()
        return self._chain_ends.get(incoming, 0)

    def begin_phase(self) -> None:
        self._unmarked = len(self._keys)
        if len(self._chain_ends) > _FREED_AT_ONCE and isinstance(self._chain_ends, Sharded):
            self._spent_chains += self._chain_ends.shards
        self._chain_ends = self.context.new_table()
        self._position = 0
        self.phases += 1

    @property
    def residents(self) -> int:
        """The paper's k. With a capacity in bytes it varies."""
        return len(self._keys)

    @property
    def unmarked_count(self) -> int:
        return self._unmarked

    def is_unmarked(self, key: Key) -> bool:
        return self._places.get(key, self._unmarked) < self._unmarked

    def unmarked(self) -> Sequence[Key]:
        return self._keys[: self._unmarked]

    def sample_unmarked(self, count: int) -> list[Key]:
        return sample_prefix(self._keys, self._unmarked, count, self.context.rng)

    def insert(self, key: Key, size: int) -> None:
        self._places[key] = len(self._keys)
        self._keys.append(key)

    def hit(self, key: Key) -> None:
        places = self._places
        place = places[key]
        if place < self._unmarked:
            self._unmarked = edge = self._unmarked - 1
            keys = self._keys
            other = keys[edge]
            keys[place], keys[edge] = other, key
            places[other], places[key] = place, edge

    def remove(self, key: Key) -> None:
        self.hit(key)
        place = self._places.pop(key)
        last = self._keys.pop()
        if last != key:
            self._keys[place] = last
            self._places[last] = place

    def miss(self, key: Key, size: int, answers: Answers) -> None:
        self._position = self._chain_ends.pop(key, 0)

    def evict(self, incoming: Key, answers: Answers) -> Key:
        if not self._unmarked:
            self.begin_phase()
        victim = self.choose(self._position, answers)
        self.remove(victim)
        self._chain_ends[victim] = length = self._position + 1
        self.chains_reaching[length] += 1
        self._position = 0  # A second victim for one miss starts a chain of its own.
        if self._spent_chains:
            self._spent_chains.pop()
        return victim


class RandomMarker(Marking):
    """Evicts a random unmarked key (Fiat et al., 1991). It is 2 H(k)-competitive."""
