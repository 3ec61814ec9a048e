"""Another policy, run on keys alone, that a real cache can follow lazily.

A follower evicts only keys that the shadow does not hold. While it does, it misses no more often
than the shadow, plus once for each key by which the two differed when it began.
"""

from collections.abc import Callable, Mapping

from policies.cache import Cache
from policies.keys import Key
from policies.policy import Policy


class Shadow:
    def __init__(self, policy: Policy, real_size: Callable[[Key], int]) -> None:
        """`real_size` gives a key's size in the real cache, or 0 if it is not there."""
        self.cache = Cache(policy)
        self.misses = 0
        self.surplus = policy.context.new_ordered_table()
        """Residents that the shadow does not hold, with their sizes, longest gone first.

        Evicting them makes room for any key that the shadow has admitted.
        """
        self.surplus_size = 0
        self._real_size = real_size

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
        if key in self.surplus and key in cache.weights:
            self.surplus_size -= self.surplus.pop(key, 0)
        for victim in victims:
            if its_size := self._real_size(victim):
                self._add_surplus(victim, its_size)
        return victims

    def victim(self, incoming: Key) -> Key:
        """The real cache's resident that the shadow has done without for longest."""
        while not self.surplus:  # The real cache must evict although it is not full.
            key = self.cache.policy.evict(incoming, {})
            self.cache.free += self.cache.weights.pop(key)
            if size := self._real_size(key):
                self._add_surplus(key, size)
        return next(iter(self.surplus))

    def evicted(self, key: Key) -> None:
        """The real cache has evicted `key`."""
        self.surplus_size -= self.surplus.pop(key, 0)

    def removed(self, key: Key) -> None:
        """`key` was purged, which any policy would have had to accept."""
        self.evicted(key)
        if key in self.cache.weights:
            self.cache.remove(key)

    def _add_surplus(self, key: Key, size: int) -> None:
        self.surplus[key] = size
        self.surplus_size += size
