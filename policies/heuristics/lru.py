"""Least recently used."""

from collections import OrderedDict

from policies.keys import Key
from policies.policy import Answers, Policy, PolicyContext


class Lru(Policy):
    """Evicts the key that has gone longest without a request."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._order: OrderedDict[Key, None] = OrderedDict()

    def insert(self, key: Key, size: int) -> None:
        self._order[key] = None

    def hit(self, key: Key) -> None:
        self._order.move_to_end(key)

    def remove(self, key: Key) -> None:
        del self._order[key]

    def evict(self, incoming: Key, answers: Answers) -> Key:
        return self._order.popitem(False)[0]

    def oldest_first(self) -> list[Key]:
        return list(self._order)
