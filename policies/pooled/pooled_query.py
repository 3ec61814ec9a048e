"""A budgeted policy that keeps its answers, and is kept safe by a regret ledger.

docs/prediction.md describes it, and how its constants were chosen.
"""

from collections.abc import MutableMapping, Sequence

from policies.heuristics.gdsf import Gdsf
from policies.heuristics.s3fifo import S3Fifo
from policies.keys import Key
from policies.policy import Answers, Policy, PolicyContext, saves_bytes
from policies.pooled.ask_schedule import AskSchedule, Scheduled
from policies.pooled.ledger import Ledger
from policies.tables.buckets import BucketQueue, Member

REST_FROM = 8
"""With equal sizes and this budget or more, every other miss asks nothing. That loses few hits."""
RANK_BITS = 4
RANK_UNIT = 64
"""Ranks are whole numbers, and a wait may be a fraction."""
LONGEST_WAIT = 1e30


class _Resident(Member, eq=False, gc=False):
    scheduled: Scheduled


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
        self._residents: MutableMapping[Key, _Resident] = context.new_table()
        self._sizes_differ = False
        # The first ledger is in charge. GDSF's runs beside it until it is needed.
        self._ledgers = [Ledger(S3Fifo(context), self._size_of, in_bytes=False)]
        if context.capacity.in_bytes:
            self._ledgers.append(Ledger(Gdsf(context, save=save), self._size_of, self._saves_bytes))
        self._schedule = AskSchedule(context.budget)
        self._ranked = BucketQueue[_Resident]()
        """The residents that have an answer, by their negated rank."""
        self._newcomer_rank: int | None = None
        self._chosen_victims: list[_Resident] = []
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
        self._schedule.count_miss()
        for ledger in self._ledgers:
            ledger.miss(key, size)
        if not self._sizes_differ and self._ledgers[0].cache.sizes_differ:
            self._sizes_differ = True
            del self._ledgers[0]
            self._ranked.clear()  # Ranks have another meaning from here on.
        self._newcomer_rank = self._rank(answers[key], size) if key in answers else None
        if answers:
            self.answered_late(answers)

    def answered_late(self, answers: Answers) -> None:
        find, put, rank = self._residents.get, self._ranked.put, self._rank
        for key, wait in answers.items():
            if (resident := find(key)) is not None and (scheduled := resident.scheduled).awaited:
                scheduled.awaited = False
                put(resident, -rank(wait, scheduled.size))

    def declines(self, incoming: Key, size: int, needed: int, answers: Answers) -> bool:
        ledger, own_rank = self._ledgers[0], self._newcomer_rank
        if own_rank is None:
            return not ledger.holds(incoming)
        slack = ledger.slack()
        affordable = slack + ledger.cost(incoming)
        victims: dict[_Resident, None] = {}
        outranks_a_victim = False
        for negated_rank, resident in self._ranked.in_order():
            if resident in victims:
                continue
            victims[resident], outranks_a_victim = None, own_rank > -negated_rank
            affordable -= ledger.cost(resident.scheduled.key)
            if outranks_a_victim or affordable < 0:
                break
            if (needed := needed - resident.scheduled.size) <= 0:
                self._chosen_victims = list(reversed(victims))
                return False
        return (outranks_a_victim and slack >= 0) or not ledger.holds(incoming)

    def evict(self, incoming: Key, answers: Answers) -> Key:
        chosen = self._chosen_victims
        victim = chosen.pop() if chosen else self._next_victim(incoming)
        key = victim.scheduled.key
        for ledger in self._ledgers:
            ledger.left(key, victim.scheduled.size, was_evicted=True)
        self._forget(victim)
        return key

    def insert(self, key: Key, size: int) -> None:
        self._residents[key] = resident = _Resident(0, Scheduled(0, key, size))
        for ledger in self._ledgers:
            ledger.inserted(key, size)
        if self._newcomer_rank is not None:
            self._ranked.put(resident, -self._newcomer_rank)
        self._schedule.inserted(resident.scheduled, self._newcomer_rank is not None)

    def hit(self, key: Key) -> None:
        self._now += 1
        for ledger in self._ledgers:
            ledger.hit(key)
        resident = self._residents[key]
        scheduled = resident.scheduled
        if resident.place or scheduled.awaited or scheduled.last_requested != self._schedule.misses:
            resident.place = 0
            self._schedule.requested(scheduled)

    def remove(self, key: Key) -> None:
        resident = self._residents[key]
        for ledger in self._ledgers:
            ledger.left(key, resident.scheduled.size, was_evicted=False)
        self._forget(resident)

    def _size_of(self, key: Key) -> int:
        resident = self._residents.get(key)
        return 0 if resident is None else resident.scheduled.size

    def _rank(self, wait: float, size: int) -> int:
        """Rounded down, by up to one part in 2^RANK_BITS of the wait."""
        if not -LONGEST_WAIT < (wait := float(wait)) < LONGEST_WAIT:
            wait = LONGEST_WAIT if wait > 0 else -LONGEST_WAIT
        if self._sizes_differ:
            rank = scale = int(wait * (RANK_UNIT if self._saves_bytes else size * RANK_UNIT))
        else:
            rank = self._now + (scale := int(wait))
        dropped = (scale >> RANK_BITS + 1).bit_length()
        return rank >> dropped << dropped

    def _next_victim(self, incoming: Key) -> _Resident:
        ledger = self._ledgers[0]
        victim = self._ranked.first()
        if victim is not None and ledger.can_afford(victim.scheduled.key, incoming):
            return victim
        self.fallbacks += 1
        return self._residents[ledger.victim(incoming)]

    def _forget(self, resident: _Resident) -> None:
        del self._residents[resident.scheduled.key]
        self._schedule.forget(resident.scheduled)
        resident.place = 0
