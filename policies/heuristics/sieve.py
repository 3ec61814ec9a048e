"""SIEVE (Zhang, Yang, Yue, Vigfusson and Rashmi, NSDI 2024)."""

from collections import OrderedDict

from policies.keys import Key
from policies.policy import Answers, Policy, PolicyContext


class Sieve(Policy):
    """A hand goes from old keys to new, and evicts the first not requested since it last passed."""

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        # The queue, cut at the hand, oldest first. The values say whether a key was visited.
        self._behind: OrderedDict[Key, bool] = OrderedDict()
        self._ahead: OrderedDict[Key, bool] = OrderedDict()

    def insert(self, key: Key, size: int) -> None:
        self._ahead[key] = False

    def hit(self, key: Key) -> None:
        (self._ahead if key in self._ahead else self._behind)[key] = True

    def remove(self, key: Key) -> None:
        del (self._ahead if key in self._ahead else self._behind)[key]
        self._wrap()

    def evict(self, incoming: Key, answers: Answers) -> Key:
        while True:
            key, visited = self._ahead.popitem(False)
            if visited:
                self._behind[key] = False
            self._wrap()
            if not visited:
                return key

    def _wrap(self) -> None:
        if not self._ahead:
            self._ahead, self._behind = self._behind, self._ahead
