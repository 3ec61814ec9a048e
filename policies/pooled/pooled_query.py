"""A budgeted policy that keeps its answers, and is kept safe by a regret ledger.

docs/prediction.md describes it, and how its constants were chosen.
"""

from collections.abc import Sequence

from policies.heuristics.gdsf import Gdsf
from policies.heuristics.s3fifo import S3Fifo
from policies.keys import Key
from policies.policy import Answers, Policy, PolicyContext, saves_bytes
from policies.pooled.ask_schedule import AskSchedule
from policies.pooled.ledger import Ledger
from policies.tables.pool import Item, Pool

REST_FROM = 8
"""With equal sizes and this budget or more, every other miss asks nothing. That loses few hits."""


class PooledQuery(Policy):
    """Evicts the key that ranks highest by all the answers that it has had.

    An answer stands until its key is requested or asked about again. While all objects are of one
    size, the rank is the predicted time of the next request. Once sizes differ it is the wait ×
    the size, or the wait alone with `save=bytes`. The newcomer is then asked about too, and is
    declined if it ranks above a victim that it would need.

    When it has no answers, or the ledger cannot afford them, it does what its shadow does: S3-FIFO
    for equal sizes, and GDSF for unequal ones.
    """

    def __init__(self, context: PolicyContext, *, save: str = "requests") -> None:
        super().__init__(context)
        self._saves_bytes = saves_bytes(save, "pooled-query")
        self._sizes: dict[Key, int] = {}
        self._sizes_differ = False
        # The first ledger is in charge. GDSF's runs beside it until it is needed.
        self._ledgers = [Ledger(S3Fifo(context), self._sizes, in_bytes=False)]
        if context.capacity.in_bytes:
            self._ledgers.append(Ledger(Gdsf(context, save=save), self._sizes, self._saves_bytes))
        self._schedule = AskSchedule(self._sizes, context.budget)
        self._ranked = Pool()
        self._newcomer_rank: float | None = None
        self._chosen_victims: list[Key] = []
        self._now = 0
        self._resting = False

    def candidates(self, incoming: Key) -> Sequence[Key]:
        budget = self.context.budget
        if self._sizes_differ and budget > 1:
            return [incoming, *self._schedule.take(budget - 1)]
        self._resting = not self._resting and budget >= REST_FROM
        return () if self._resting else self._schedule.take(budget)

    def miss(self, key: Key, size: int, answers: Answers) -> None:
        self._now += 1
        self._schedule.misses += 1
        for ledger in self._ledgers:
            ledger.miss(key, size)
        if not self._sizes_differ and self._ledgers[0].cache.sizes_differ:
            self._sizes_differ = True
            del self._ledgers[0]
            self._ranked = Pool()  # Ranks have another meaning from here on.
        self._newcomer_rank = self._rank(answers[key], size) if key in answers else None
        self.answered_late(answers)

    def answered_late(self, answers: Answers) -> None:
        awaited = self._schedule.awaited
        for key, wait in answers.items():
            if key in awaited:
                awaited.remove(key)
                self._ranked.put(key, self._rank(wait, self._sizes[key]))

    def declines(self, incoming: Key, size: int, needed: int, answers: Answers) -> bool:
        ledger, own_rank = self._ledgers[0], self._newcomer_rank
        if own_rank is None:
            return not ledger.holds(incoming)
        slack = ledger.slack()
        affordable = slack + ledger.cost(incoming)
        victims: list[Item] = []
        outranks_a_victim = False
        while needed > 0 and (item := self._ranked.pop()) is not None:
            victims.append(item)
            negated_rank, _, key = item
            outranks_a_victim = own_rank > -negated_rank
            affordable -= ledger.cost(key)
            if outranks_a_victim or affordable < 0:
                break
            needed -= self._sizes[key]
        if needed <= 0:
            self._chosen_victims = [key for _, _, key in reversed(victims)]
            return False
        self._ranked.put_back(victims)
        return (outranks_a_victim and slack >= 0) or not ledger.holds(incoming)

    def evict(self, incoming: Key, answers: Answers) -> Key:
        victim = self._chosen_victims.pop() if self._chosen_victims else self._next_victim(incoming)
        for ledger in self._ledgers:
            ledger.evicted(victim)
        self._forget(victim)
        return victim

    def insert(self, key: Key, size: int) -> None:
        self._sizes[key] = size
        for ledger in self._ledgers:
            ledger.inserted(key)
        if self._newcomer_rank is not None:
            self._ranked.put(key, self._newcomer_rank)
        self._schedule.inserted(key, self._newcomer_rank is not None)

    def hit(self, key: Key) -> None:
        self._now += 1
        for ledger in self._ledgers:
            ledger.hit(key)
        had_answer = self._ranked.items.pop(key, None) is not None
        self._schedule.hit(key, had_answer or key in self._schedule.awaited)

    def remove(self, key: Key) -> None:
        for ledger in self._ledgers:
            ledger.removed(key)
        self._forget(key)

    def _rank(self, wait: float, size: int) -> float:
        if not self._sizes_differ:
            return self._now + wait
        return wait if self._saves_bytes else wait * size

    def _next_victim(self, incoming: Key) -> Key:
        ledger = self._ledgers[0]
        if (item := self._ranked.pop()) is not None:
            if ledger.slack() + ledger.cost(incoming) >= ledger.cost(item[2]):
                return item[2]
            self._ranked.put_back([item])
        self.fallbacks += 1
        return next(iter(ledger.surplus))

    def _forget(self, key: Key) -> None:
        self._schedule.forget(key)
        self._ranked.items.pop(key, None)
        del self._sizes[key]
