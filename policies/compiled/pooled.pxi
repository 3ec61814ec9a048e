# The twin of `policies/pooled/pooled_query.py`.

from libc.math cimport fabs, floor, frexp, ldexp

from policies.pooled import pooled_query

cdef int REST_FROM = pooled_query.REST_FROM, RANK_BITS = pooled_query.RANK_BITS
cdef double RANK_UNIT = pooled_query.RANK_UNIT, LONGEST_WAIT = pooled_query.LONGEST_WAIT
cdef double LARGEST_INTEGER = 2.0**62


cdef double rounded_rank(double scale, int64_t offset) noexcept:
    """`offset` plus the whole part of `scale`, rounded down by up to a 2^RANK_BITS th of that."""
    cdef int64_t whole, coarse
    cdef int dropped = 0
    if fabs(scale) < LARGEST_INTEGER:
        whole = <int64_t>scale
        coarse = whole >> (RANK_BITS + 1)
        dropped = bit_length(-coarse if coarse < 0 else coarse)
        return (offset + whole) & -(<int64_t>1 << dropped)
    frexp(floor(ldexp(scale, -(RANK_BITS + 1))), &dropped)
    return ldexp(floor(ldexp(scale + offset, -dropped)), dropped)


@cython.final
cdef class PooledQuery(Policy):
    cdef Ledger _ledger  # The one in charge.
    cdef Ledger _next_ledger  # GDSF's, until sizes differ. None if they cannot, or do.
    cdef AskSchedule _schedule
    cdef BucketQueue _ranked
    cdef Vector _chosen  # The victims that `declines` has found, in order.
    cdef Py_ssize_t _next_chosen, _budget
    cdef int64_t _now
    cdef uint32_t _inserted
    cdef double _newcomer_rank
    cdef bint _newcomer_has_rank, _saves_bytes, _sizes_differ, _resting

    def __cinit__(self, context, *, save="requests"):
        self.residents = Table(sizeof(Resident))
        self.asks = self.may_decline = True
        self._saves_bytes, self._budget = saves_bytes(save, "pooled-query"), context.budget
        self._ledger = Ledger(S3Fifo(context), self.residents, False)
        if context.capacity.in_bytes:
            self._next_ledger = Ledger(Gdsf(context, save=save), self.residents, self._saves_bytes)
        self._schedule = AskSchedule(self.residents, self._budget)
        self._ranked, self._chosen = BucketQueue(self.residents, BY_RANK), Vector(sizeof(Index))

    cdef list candidates(self, Key incoming):
        if self._sizes_differ and self._budget > 1:
            return self._schedule.take(self._budget - 1, [incoming])
        self._resting = not self._resting and self._budget >= REST_FROM
        return [] if self._resting else self._schedule.take(self._budget, [])

    cdef int miss(self, Key key, int64_t size, Vector answers) except -1:
        cdef Py_ssize_t place
        cdef Answer* answer
        self._now += 1
        self._schedule.count_miss()
        self._ledger.miss(key, size)
        if self._next_ledger is not None:
            self._next_ledger.miss(key, size)
            if self._ledger.shadow.sizes_differ:
                self._sizes_differ, self._ledger, self._next_ledger = True, self._next_ledger, None
                self._ranked.clear()
        self._newcomer_has_rank = False
        for place in range(answers.length):
            answer = <Answer*>answers.at(place)
            if answer.key == key:
                self._newcomer_has_rank, self._newcomer_rank = True, self._rank(answer.wait, size)
        return self.answered_late(answers)

    cdef int answered_late(self, Vector answers) except -1:
        cdef Py_ssize_t place
        cdef Answer* answer
        cdef Index index
        for place in range(answers.length):
            answer = <Answer*>answers.at(place)
            index = self.residents.find(answer.key)
            if index and self._resident(index).awaited:
                self._resident(index).awaited = False
                self._ranked.put(index, -self._rank(answer.wait, self.residents.node(index).value))
        return 0

    cdef bint declines(self, Key incoming, int64_t size, int64_t needed) except -1:
        if not self._newcomer_has_rank:
            return not self._ledger.holds(incoming)
        cdef double slack = self._ledger.slack(), affordable = slack + self._ledger.cost(incoming)
        cdef Cursor cursor = Cursor(0, 0, 0, False, 0)
        cdef bint outranks_a_victim = False
        cdef Index index
        cdef Py_ssize_t place
        self._chosen.length = self._next_chosen = 0
        while needed > 0:
            index = self._ranked.advance(&cursor)
            if not index:
                break
            if self._resident(index).is_chosen:
                continue
            outranks_a_victim = self._newcomer_rank > -cursor.rank
            affordable -= self._ledger.cost(self.residents.node(index).key)
            if outranks_a_victim or affordable < 0:
                break
            (<Index*>self._chosen.append())[0] = index
            self._resident(index).is_chosen = True
            needed -= self.residents.node(index).value
        for place in range(self._chosen.length):
            self._resident((<Index*>self._chosen.at(place))[0]).is_chosen = False
        if needed <= 0:
            return False
        self._chosen.length = 0
        return (outranks_a_victim and slack >= 0) or not self._ledger.holds(incoming)

    cdef Index evict(self, Key incoming) except 0:
        cdef Index victim
        if self._next_chosen < self._chosen.length:
            victim = (<Index*>self._chosen.at(self._next_chosen))[0]
            self._next_chosen += 1
        else:
            victim = self._next_victim(incoming)
        self._forget(victim, True)
        return victim

    cdef int insert(self, Index index) except -1:
        cdef Node* node = self.residents.node(index)
        self._inserted += 1
        node.mark = self._inserted
        self._ledger.inserted(node.key, node.value)
        if self._next_ledger is not None:
            self._next_ledger.inserted(node.key, node.value)
        if self._newcomer_has_rank:
            self._ranked.put(index, -self._newcomer_rank)
        return self._schedule.inserted(index, self._newcomer_has_rank)

    cdef int hit(self, Index index) except -1:
        cdef Resident* resident = self._resident(index)
        cdef Node* node = &resident.member.node
        self._now += 1
        self._ledger.hit(node.key, node.value)
        if self._next_ledger is not None:
            self._next_ledger.hit(node.key, node.value)
        if (
            resident.member.places[BY_RANK]
            or resident.awaited
            or resident.last_requested != self._schedule.misses
        ):
            resident.member.places[BY_RANK] = 0
            self._schedule.requested(index, AFTER_REQUEST)
        return 0

    cdef int remove(self, Index index) except -1:
        return self._forget(index, False)

    cdef inline Resident* _resident(self, Index index) noexcept:
        return <Resident*>self.residents.node(index)

    cdef double _rank(self, double wait, int64_t size) noexcept:
        wait = max(-LONGEST_WAIT, min(wait, LONGEST_WAIT))
        if not self._sizes_differ:
            return rounded_rank(wait, self._now)
        return rounded_rank(wait * (RANK_UNIT if self._saves_bytes else size * RANK_UNIT), 0)

    cdef Index _next_victim(self, Key incoming) except 0:
        cdef Index victim = self._ranked.first()
        if victim and self._ledger.can_afford(self.residents.node(victim).key, incoming):
            return victim
        self.fallbacks += 1
        return self._ledger.victim(incoming)

    cdef int _forget(self, Index index, bint was_evicted) except -1:
        cdef Node* node = self.residents.node(index)
        self._ledger.left(node.key, node.value, was_evicted)
        if self._next_ledger is not None:
            self._next_ledger.left(node.key, node.value, was_evicted)
        self._schedule.forget(self._resident(index))
        self._resident(index).member.places[BY_RANK] = 0
        return 0
