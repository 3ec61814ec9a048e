"""A budgeted policy that keeps its answers, and is kept safe by a regret ledger.

docs/prediction.md has the argument for its bound.
"""

from collections.abc import Sequence

from policies.errors import InputError
from policies.keys import Key
from policies.policy import Answers, Policy, PolicyContext
from policies.pool import Pool
from policies.s3fifo import S3Fifo
from policies.shadow import Shadow

PREMIUM = 1.02
"""Our misses for each of the shadow's that the ledger allows."""
REST_FROM = 8
"""From this budget on, every other miss asks nothing: it halves the cost, and loses few hits."""
# In laps: the k / b misses in which every resident could be asked about once.
AFTER_HIT = 0.7
LONGEST_AGE = 4


class PooledQuery(Policy):
    """Evicts the key with the furthest answer among all that it has had.

    An answer stands until its key is requested or asked about again. Keys are asked about earliest
    deadline first, with time counted in misses: a newcomer at once; a key that was hit after a
    pause, since it may well be hit again; any other when its age has about doubled.

    While the ledger is overdrawn, or there is no answer, it evicts as S3-FIFO would. With
    `save=requests` a large object goes sooner than a small one; with `save=bytes` it does not.
    """

    def __init__(self, context: PolicyContext, *, save: str = "requests") -> None:
        super().__init__(context)
        if save not in ("requests", "bytes"):
            raise InputError(f"policy pooled-query: save must be requests or bytes, not {save!r}")
        self._counts_bytes = save == "bytes"
        self._ranks_by_size = context.capacity.in_bytes and not self._counts_bytes
        self._sizes: dict[Key, int] = {}
        self._last_requested: dict[Key, int] = {}  # In misses.
        self.shadow = Shadow(S3Fifo(context), self._sizes)
        self._answers = Pool()  # Ranked by the predicted time of the next request.
        self._deadlines = Pool()  # Negated.
        self._used = self._now = self._misses = 0
        self._pause_after_hit = AFTER_HIT / max(1, context.budget)
        self._resting = False
        self._balance = 0.0

    def candidates(self, incoming: Key) -> Sequence[Key]:
        budget = self.context.budget
        self._resting = not self._resting and budget >= REST_FROM
        if self._resting or not budget:
            return ()
        chosen = self._deadlines.take(budget)
        misses, lap = self._misses, len(self._sizes) / budget
        for key in chosen:
            age = min(misses - self._last_requested[key], LONGEST_AGE * lap)
            self._deadlines.put(key, -misses - age - lap)
        return chosen

    def miss(self, key: Key, size: int, answers: Answers) -> None:
        self._request(key, size)
        self._misses += 1
        self._balance -= size if self._counts_bytes else 1
        for asked, wait in answers.items():
            weight = (
                self._sizes[asked] * len(self._sizes) / self._used if self._ranks_by_size else 1
            )
            self._answers.put(asked, self._now + wait * weight)

    def insert(self, key: Key, size: int) -> None:
        self._sizes[key] = size
        self._used += size
        self._last_requested[key] = self._misses
        self._deadlines.put(key, -self._misses)

    def hit(self, key: Key) -> None:
        self._request(key, self._sizes[key])
        if self._answers.items.pop(key, None) or self._last_requested[key] != self._misses:
            self._last_requested[key] = self._misses
            self._deadlines.put(key, -self._misses - self._pause_after_hit * len(self._sizes))

    def remove(self, key: Key) -> None:
        self._forget(key)
        self.shadow.removed(key)

    def evict(self, incoming: Key, answers: Answers) -> Key:
        furthest = () if self._overdrawn() else self._answers.take(1)
        self.fallbacks += not furthest
        victim = next(iter(furthest or self.shadow.surplus))
        self._forget(victim)
        self.shadow.evicted(victim)
        return victim

    def _request(self, key: Key, size: int) -> None:
        self._now += 1
        if self.shadow.request(key, size) is not None:
            earned = PREMIUM * (size if self._counts_bytes else 1)
            self._balance = min(self._balance + earned, self._cacheful())

    def _overdrawn(self) -> bool:
        """Whether the balance would no longer pay for going back to the shadow's contents."""
        k = len(self._sizes)
        credit = 1.1 * k + 10 - len(self.shadow.surplus)
        return self._balance + credit * self._cacheful() / k < 0

    def _cacheful(self) -> int:
        """In the ledger's unit: k for equal sizes."""
        return self._used if self._counts_bytes else len(self._sizes)

    def _forget(self, key: Key) -> None:
        self._used -= self._sizes.pop(key)
        del self._last_requested[key], self._deadlines.items[key]
        self._answers.items.pop(key, None)
