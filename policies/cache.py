"""The capacity loop. The simulator and the proxy both evict through it.

It keeps two promises whatever the policy does: the capacity holds, and a budgeted policy asks
about at most `budget` keys for one miss.
"""

from array import array
from collections.abc import Callable, MutableMapping, Sequence

from policies.errors import InputError
from policies.keys import Key
from policies.policy import Policy

_NO_ANSWERS: dict[Key, float] = {}


class Cache:
    """Tracks which keys are resident. It holds no bodies.

    A driver calls `hit` for a resident. For any other key it calls `ask` without a size; if that
    gives None, once more when the size is known; then `admit`, with whatever the oracle said.
    """

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.capacity = policy.context.capacity
        self.weights: MutableMapping[Key, int] = policy.context.new_table()
        self.free = self._amount = self.capacity.amount
        self.evictions = 0
        self.declined = 0
        self.sizes_differ = False
        """Objects of two weights have been seen, so the paper's model no longer applies."""
        self.hit: Callable[[Key], None] = policy.hit
        self.asks = policy.asks()
        self._in_bytes = self.capacity.in_bytes
        self._max_keys = policy.context.max_keys
        self._budget = policy.context.budget if policy.budgeted else None
        self._hears_misses = type(policy).miss is not Policy.miss
        self._may_decline = policy.may_decline()
        self._first_weight = 0 if self._in_bytes else 1

    def ask(self, key: Key, size: int | None = None) -> Sequence[Key] | None:
        """The keys to get predictions for, or None if there is no call for them so far.

        A proxy asks while it fetches, before it knows the size. The mean size stands in for it.
        """
        count = len(self.weights)
        if not self.asks or not count:
            return None
        used = self._amount - self.free
        weight = used // count if size is None else self.capacity.weight(size)
        if (weight <= self.free and count < self._max_keys) or weight > self._amount:
            return None
        return self.policy.candidates(key)[: self._budget]

    def admit(
        self, key: Key, size: int, asked: Sequence[Key] = (), waits: Sequence[float] = ()
    ) -> list[Key]:
        """Make room for `key`, insert it, and return the victims.

        It stays out of `weights` if it can never fit, or if the policy declines it. `waits` may
        stop short of `asked`.
        """
        policy, weights = self.policy, self.weights
        weight = (size or 1) if self._in_bytes else 1
        if weight != self._first_weight:
            self.sizes_differ = bool(self._first_weight)
            self._first_weight = self._first_weight or weight
        answers = _NO_ANSWERS
        if asked and len(waits):
            answers = self._usable(asked, waits, key if self._may_decline else None)
        if self._hears_misses:
            policy.miss(key, weight, answers)
        victims: list[Key] = []
        if weight > self._amount:
            return victims
        if self._may_decline:
            needed = weight - self.free
            if needed > 0 and self.sizes_differ and policy.declines(key, weight, needed, answers):
                self.declined += 1
                return victims
            answers.pop(key, None)
        while weight > self.free or len(weights) >= self._max_keys:
            victim = policy.evict(key, answers)
            try:
                self.free += weights.pop(victim)
            except KeyError:
                name = type(policy).__name__
                raise InputError(f"{name}.evict gave {victim!r}, which is not resident") from None
            self.evictions += 1
            victims.append(victim)
            if answers:
                answers.pop(victim, None)
        weights[key] = weight
        self.free -= weight
        policy.insert(key, weight)
        return victims

    def make_room(self, key: Key, weight: int) -> list[Key]:
        """Evict until `weight` is free, for what cannot be judged yet. `key` is a new one."""
        may_decline, self._may_decline = self._may_decline, False
        try:
            victims = self.admit(key, weight)
        finally:
            self._may_decline = may_decline
        if key in self.weights:
            self.remove(key)
        return victims

    def evict_one(self, key: Key) -> list[Key]:
        """Evict although the capacity is not reached. The cache is not empty; `key` is new."""
        max_keys, self._max_keys = self._max_keys, len(self.weights)
        try:
            return self.make_room(key, 1)
        finally:
            self._max_keys = max_keys

    def has_room(self, weight: int) -> bool:
        return weight <= self.free and len(self.weights) < self._max_keys

    def hear_late(self, asked: Sequence[Key], waits: Sequence[float]) -> None:
        """Pass on an answer that `admit` was not given."""
        if answers := self._usable(asked, waits, None):
            self.policy.answered_late(answers)

    def remove(self, key: Key) -> None:
        self.free += self.weights.pop(key)
        self.policy.remove(key)

    def play(self, keys: "array[int]", sizes: "array[int]") -> int:
        """Serve these accesses without an oracle, and return how many were misses."""
        resident, hit, misses = self.weights, self.hit, 0
        for key, size in zip(keys, sizes, strict=True):
            if key in resident:
                if not self._in_bytes or resident[key] == (size or 1):
                    hit(key)
                    continue
                self.remove(key)  # As in the proxy, an object whose size has changed is a new one.
            misses += 1
            self.admit(key, size)
        return misses

    def _usable(
        self, asked: Sequence[Key], waits: Sequence[float], newcomer: Key | None
    ) -> dict[Key, float]:
        """Without NaN, and without the keys that have left since they were asked about."""
        weights, pairs = self.weights, zip(asked, waits, strict=False)
        return {k: wait for k, wait in pairs if wait == wait and (k in weights or k == newcomer)}
