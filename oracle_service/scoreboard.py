"""What the optimum, the lower bound and other policies would have missed on a proxy's accesses.

Shadows run on keys and sizes alone. Once they hold too many, or take too much of a busy proxy's
processor, only a sample of the keys is followed, chosen by hash, in caches shrunk to match
(Waldspurger et al., "Cache Modeling and Optimization using Miniature Simulations", 2017). The
counts are estimates from then on.
"""

from array import array
from typing import cast

import numpy as np

from oracle_service.optimum import LiveOptimum
from oracle_service.telemetry import Curve
from policies import kernels
from policies.bound import LiveBound
from policies.capacity import Capacity
from policies.heuristics.lru import Lru
from policies.registry import build_cache, parse_policy

OPTIMUM, BOUND = "belady", "lower-bound"
SHADOWS = ("lru", "sieve", "s3fifo", "random-marker", "gdsf")
FACTORS = {"0.5": 0.5, "2": 2.0}
"""LRU also runs at these multiples of the capacity."""
MAX_SHADOW_KEYS, LEAST_SHADOW_KEYS = 65_536, 200
HALVINGS_WHEN_BUSY = 3
WINDOW = 1_000_000
"""The keys that the optimum remembers."""


class Scoreboard:
    def __init__(
        self, capacity: Capacity, seed: int, max_keys: int = MAX_SHADOW_KEYS, sampling: int = 1
    ) -> None:
        self._misses = dict.fromkeys((OPTIMUM, BOUND, *SHADOWS, *FACTORS), 0)
        self._curves = {name: Curve() for name in (OPTIMUM, BOUND, *SHADOWS)}
        self._accesses = self._filling_misses = 0
        self.sampling = sampling
        """One key in this many is followed."""
        self.sizes_differ = False
        """If so, Belady's rule is not the optimum."""
        self._capacity = capacity
        self._seed = seed
        self._max_keys = max_keys
        self._complete = True
        self._build()

    @property
    def exact(self) -> bool:
        return self.complete and self._optimum.exact

    @property
    def optimal_misses(self) -> int:
        return self._misses[OPTIMUM]

    @property
    def optimal_evictions(self) -> int:
        """With equal sizes, the same misses find free room under every policy. The others evict."""
        return 0 if self.sizes_differ else max(0, self._misses[OPTIMUM] - self._filling_misses)

    @property
    def lower_bound_misses(self) -> int:
        return self._misses[BOUND]

    @property
    def complete(self) -> bool:
        """Every access has been followed, so the counts are no estimates."""
        return self._complete and self.sampling == 1

    @property
    def shadow_misses(self) -> dict[str, int]:
        return {name: self._misses[name] for name in SHADOWS}

    @property
    def resized_misses(self) -> dict[str, int]:
        return {"1": self._misses["lru"]} | {name: self._misses[name] for name in FACTORS}

    @property
    def curves(self) -> dict[str, list[tuple[int, int]]]:
        return {
            name: c.up_to(self._accesses, self._misses[name]) for name, c in self._curves.items()
        }

    def note_gap(self, accesses: int) -> None:
        """These never arrived."""
        self._accesses += accesses
        self._complete = False

    def record(self, keys: "array[int]", sizes: "array[int]") -> None:
        """Count these accesses. Both arrays hold unsigned 64-bit integers."""
        held = len(residents := self._shadows["lru"].weights)
        for name, misses in self._play(keys, sizes).items():
            self._misses[name] += misses * self.sampling
        self._filling_misses += (len(residents) - held) * self.sampling
        self._raise_bound()
        self._accesses += len(keys)
        for name, curve in self._curves.items():
            curve.add(self._accesses, self._misses[name])
        if len(self._shadows["lru"].weights) > self._max_keys:
            self._halve_sample()

    def warm(self, keys: "array[int]", sizes: "array[int]") -> None:
        """Put these entries into every cache, and count no miss for them."""
        self._play(keys, sizes)
        self._bound_before = self._misses[BOUND] - self._bound.misses() * self.sampling

    def sample_more_thinly(self) -> None:
        """To save time, as far as the shadows stay large enough to tell something."""
        for _ in range(HALVINGS_WHEN_BUSY):
            if len(self._shadows["lru"].weights) >= 2 * LEAST_SHADOW_KEYS:
                self._halve_sample()

    def _raise_bound(self) -> None:
        """A bound on the requests up to any time holds for all later ones, so it never falls."""
        self.sizes_differ |= self._shadows["lru"].sizes_differ
        if self.sizes_differ:
            latest = self._bound_before + self._bound.misses() * self.sampling
        else:
            latest = self._misses[OPTIMUM]
        self._misses[BOUND] = max(self._misses[BOUND], latest)

    def _build(self) -> None:
        capacity = self._capacity.scaled(1 / self.sampling)
        self._optimum, self._bound = optimum_and_bound(capacity.amount)
        self._bound_before = 0
        setups = {name: (name, capacity) for name in SHADOWS}
        setups |= {name: ("lru", capacity.scaled(factor)) for name, factor in FACTORS.items()}
        self._shadows = {
            name: build_cache(parse_policy(policy), size, seed=self._seed, only_counts=True)
            for name, (policy, size) in setups.items()
        }

    def _halve_sample(self) -> None:
        lru = self._shadows["lru"]
        residents = array("Q", cast(Lru, lru.policy).oldest_first())
        self.sampling *= 2
        self._build()
        self.warm(residents, array("Q", map(lru.weights.__getitem__, residents)))

    def _play(self, keys: "array[int]", sizes: "array[int]") -> dict[str, int]:
        """The misses on those of these accesses that are in the sample."""
        if self.sampling > 1:
            followed = np.asarray(keys) % np.uint64(self.sampling) == 0
            keys, sizes = (array("Q", np.asarray(a)[followed].tobytes()) for a in (keys, sizes))
        weights = sizes if self._capacity.in_bytes else array("Q", [1]) * len(keys)
        misses = {name: cache.play(keys, weights) for name, cache in self._shadows.items()}
        return misses | {OPTIMUM: self._optimum.play(keys, weights, self._bound)}


def optimum_and_bound(capacity: int, window: int = WINDOW) -> tuple[LiveOptimum, LiveBound]:
    if kernels.in_use():
        from oracle_service.compiled import optimum as compiled

        return compiled.LiveOptimum(capacity, window), compiled.LiveBound(capacity)
    return LiveOptimum(capacity, window), LiveBound(capacity)
