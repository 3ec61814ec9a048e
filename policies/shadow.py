"""Another policy, run on keys alone, that a real cache can follow lazily.

A follower evicts only keys that the shadow does not hold. While it does, it misses no more often
than the shadow, plus once for each key by which the two differed when it began.
"""

from collections import OrderedDict
from collections.abc import Container, Mapping

from policies.cache import Cache
from policies.keys import Key
from policies.policy import Policy


class Shadow:
    def __init__(self, policy: Policy, residents: Container[Key]) -> None:
        """`residents` is a live view of the real cache."""
        self.cache = Cache(policy)
        self.misses = 0
        self.surplus: OrderedDict[Key, None] = OrderedDict()
        """Residents that the shadow has evicted, oldest first.

        When the real cache needs room for a key that the shadow has admitted, there is one.
        """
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
        self.surplus.pop(key, None)
        if answers:
            victims = cache.admit(key, size, list(answers), list(answers.values()))
        else:
            victims = cache.admit(key, size)
        for victim in victims:
            if victim in self._residents:
                self.surplus[victim] = None
        return victims

    def evicted(self, key: Key) -> None:
        """The real cache has evicted `key`."""
        self.surplus.pop(key, None)

    def removed(self, key: Key) -> None:
        """`key` was purged, which any policy would have had to accept."""
        self.surplus.pop(key, None)
        if key in self.cache.weights:
            self.cache.remove(key)
