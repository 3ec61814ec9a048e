"""What the optimum and other policies would have missed on a proxy's accesses.

Shadows run on keys and sizes alone. Once they hold too many, only a sample of the keys is followed,
chosen by hash, in caches shrunk to match (Waldspurger et al., "Cache Modeling and Optimization
using Miniature Simulations", 2017). The counts are estimates from then on.
"""

from collections.abc import Sequence

from oracle_service.optimum import LiveOptimum
from policies.cache import Cache
from policies.capacity import Capacity
from policies.keys import Key
from policies.registry import build_policy, parse_policy

SHADOWS = ("lru", "sieve", "s3fifo", "random-marker")
MAX_SHADOW_KEYS = 65_536


class Scoreboard:
    def __init__(self, capacity: Capacity, seed: int, max_keys: int = MAX_SHADOW_KEYS) -> None:
        self.optimal_misses = 0
        self.shadow_misses = dict.fromkeys(SHADOWS, 0)
        self.sampling = 1
        """One key in this many is followed."""
        self._capacity = capacity
        self._seed = seed
        self._max_keys = max_keys
        self._complete = True
        self._build()

    @property
    def exact(self) -> bool:
        return self._complete and self.sampling == 1 and self._optimum.exact

    def note_gap(self) -> None:
        """Some accesses never arrived."""
        self._complete = False

    def record(self, keys: Sequence[Key], sizes: Sequence[int]) -> None:
        sampling = self.sampling
        accesses = [pair for pair in zip(keys, sizes, strict=True) if not pair[0] % sampling]
        optimal, shadows = self._play(accesses)
        self.optimal_misses += optimal * sampling
        for name, misses in shadows.items():
            self.shadow_misses[name] += misses * sampling
        if len(self._shadows["lru"].weights) > self._max_keys:
            self._halve_sample()

    def _build(self) -> None:
        capacity = self._capacity.scaled(1 / self.sampling)
        self._optimum = LiveOptimum(capacity.amount)
        self._shadows = {
            name: Cache(build_policy(parse_policy(name), capacity, seed=self._seed))
            for name in SHADOWS
        }

    def _halve_sample(self) -> None:
        residents = self._shadows["lru"].weights
        self.sampling *= 2
        self._build()
        # Warm the new caches, uncounted, so that they do not pay for cold misses again.
        self._play([pair for pair in residents.items() if not pair[0] % self.sampling])

    def _play(self, accesses: Sequence[tuple[Key, int]]) -> tuple[int, dict[str, int]]:
        access, weight = self._optimum.access, self._capacity.weight
        optimal = sum(not access(key, weight(size)) for key, size in accesses)
        return optimal, {name: _misses(cache, accesses) for name, cache in self._shadows.items()}


def _misses(cache: Cache, accesses: Sequence[tuple[Key, int]]) -> int:
    resident, hit, misses = cache.weights, cache.hit, 0
    for key, size in accesses:
        if key in resident:
            hit(key)
        else:
            misses += 1
            cache.admit(key, size)
    return misses
