"""RobustOracle (Wei, 2020): BlindOracle and RandomMarker under the combiner of Fiat et al."""

from collections.abc import Sequence

from policies.keys import Key
from policies.paper.blind_oracle import BlindOracle
from policies.paper.marking import RandomMarker
from policies.policy import Answers, Policy, PolicyContext
from policies.shadow import Shadow


class RobustOracle(Policy):
    """Runs both as shadows, and lazily follows the one that has missed less.

    A hit may not ask the oracle, so when the blind shadow misses on one of our hits it evicts by
    the answers from our last miss.
    """

    budgeted = False
    charged_per_request = True

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._sizes: dict[Key, int] = {}
        self.blind = Shadow(BlindOracle(context), self._size_of)
        self.marker = Shadow(RandomMarker(context), self._size_of)
        self._now = 0
        self._due: dict[Key, float] = {}  # Predicted times, for the blind shadow's residents.

    def candidates(self, incoming: Key) -> Sequence[Key]:
        return list(filter(self.blind.cache.weights.__contains__, self._sizes))

    def miss(self, key: Key, size: int, answers: Answers) -> None:
        held, now = self.blind.cache.weights, self._now
        self._due.update({k: now + wait for k, wait in answers.items() if k in held})
        self._request(key, size)

    def hit(self, key: Key) -> None:
        self._request(key, self._sizes[key])

    def insert(self, key: Key, size: int) -> None:
        self._sizes[key] = size

    def remove(self, key: Key) -> None:
        del self._sizes[key]
        self._due.pop(key, None)
        self.blind.removed(key)
        self.marker.removed(key)

    def evict(self, incoming: Key, answers: Answers) -> Key:
        leader = self.blind if self.blind.misses <= self.marker.misses else self.marker
        self.fallbacks += leader is self.marker
        victim = leader.victim(incoming)
        del self._sizes[victim]
        self.blind.evicted(victim)
        self.marker.evicted(victim)
        return victim

    def _size_of(self, key: Key) -> int:
        return self._sizes.get(key, 0)

    def _request(self, key: Key, size: int) -> None:
        self._now += 1
        self._due.pop(key, None)
        self.marker.request(key, size)
        for victim in self.blind.request(key, size, self._due) or ():
            self._due.pop(victim, None)
