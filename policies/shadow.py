"""Another policy, run on keys alone, that a real cache can follow lazily.

A follower evicts only keys that the shadow does not hold. While it does, it misses no more often
than the shadow, plus once for each key by which the two differed when it began.
"""

from collections import OrderedDict
from collections.abc import Mapping

from policies.cache import Cache
from policies.keys import Key
from policies.policy import Policy


class Shadow:
    def __init__(self, policy: Policy, residents: Mapping[Key, int]) -> None:
        """`residents` is a live view of the real cache's keys and sizes."""
        self.cache = Cache(policy)
        self.misses = 0
        self.surplus: OrderedDict[Key, int] = OrderedDict()
        """Residents that the shadow does not hold, with their sizes, longest gone first.

        Evicting them makes room for any key that the shadow has admitted.
        """
        self.surplus_size = 0
        self._residents = residents

    def request(
        self, key: Key, size: int, answers: Mapping[Key, float] | None = None
    ) -> list[Key] | None:
        """None if the shadow has a hit; else its victims."""
        cache = self.cache
        if key in cache.weights:
            if cache.weights[key] == size:
                cache.hit(key)
                return None
            cache.remove(key)
        self.misses += 1
        if answers:
            victims = cache.admit(key, size, list(answers), list(answers.values()))
        else:
            victims = cache.admit(key, size)
        if key in cache.weights:
            self.surplus_size -= self.surplus.pop(key, 0)
        for victim in victims:
            if victim in self._residents:
                self._add_surplus(victim)
        return victims

    def inserted(self, key: Key) -> None:
        """The real cache has admitted `key`, which the shadow may have declined."""
        if key not in self.cache.weights:
            self._add_surplus(key)

    def evicted(self, key: Key) -> None:
        """The real cache has evicted `key`."""
        self.surplus_size -= self.surplus.pop(key, 0)

    def removed(self, key: Key) -> None:
        """`key` was purged, which any policy would have had to accept."""
        self.evicted(key)
        if key in self.cache.weights:
            self.cache.remove(key)

    def _add_surplus(self, key: Key) -> None:
        self.surplus[key] = size = self._residents[key]
        self.surplus_size += size
