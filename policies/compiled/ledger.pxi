# The twins of `policies/shadow.py` and `policies/pooled/ledger.py`, which has the proof.

from policies.pooled import ledger as _ledger

cdef double PREMIUM = _ledger.PREMIUM
cdef double CREDIT_A_RESIDENT = _ledger.CREDIT_A_RESIDENT, FIXED_CREDIT = _ledger.FIXED_CREDIT


@cython.final
cdef class Ledger:
    cdef CompiledCache shadow
    cdef Table _real  # The real cache's residents.
    cdef Table _surplus  # Those of them that the shadow does not hold.
    cdef Queue _surplus_order
    cdef int64_t _surplus_size, _resident_count, _resident_size
    cdef double _balance
    cdef bint _in_bytes

    def __cinit__(self, Policy policy not None, Table real not None, bint in_bytes):
        self.shadow, self._real, self._in_bytes = CompiledCache(policy), real, in_bytes
        self._surplus = Table(sizeof(QueuedNode))

    cdef int hit(self, Key key, int64_t size) except -1:
        return self._run_shadow(key, size)

    cdef int miss(self, Key key, int64_t size) except -1:
        self._run_shadow(key, size)
        self._balance -= size if self._in_bytes else 1
        return 0

    cdef int inserted(self, Key key, int64_t size) except -1:
        if not self.holds(key):
            self._add_surplus(key, size)
        self._resident_count += 1
        self._resident_size += size
        return 0

    cdef int left(self, Key key, int64_t size, bint was_evicted) except -1:
        cdef Index in_shadow = 0 if was_evicted else self.shadow.residents.find(key)
        self._discard_surplus(key)
        if in_shadow:
            self.shadow.remove_node(in_shadow)
        self._resident_count -= 1
        self._resident_size -= size
        return 0

    cdef Index victim(self, Key incoming) except 0:
        """Its index in the real cache."""
        while not self._surplus.count:
            self.shadow.victims.length = 0
            self.shadow.evict(incoming)
            self._note_victims()
        return self._real.require(self._surplus.node(self._surplus_order.oldest).key)

    cdef inline bint holds(self, Key key) noexcept:
        return self.shadow.residents.find(key) != 0

    cdef inline int64_t cost(self, Key key) noexcept:
        return self.shadow.residents.value_of(key) if self._in_bytes else self.holds(key)

    cdef inline bint can_afford(self, Key victim, Key incoming) noexcept:
        return self.slack() + self.cost(incoming) >= self.cost(victim)

    cdef inline double slack(self) noexcept:
        return self._balance + (CREDIT_A_RESIDENT * self._cacheful() + FIXED_CREDIT) - self._debt()

    cdef inline int64_t _cacheful(self) noexcept:
        return self.shadow.amount if self._in_bytes else self._resident_count

    cdef inline int64_t _debt(self) noexcept:
        if self._in_bytes:
            return self.shadow.amount - self.shadow.free - self._resident_size + self._surplus_size
        return self.shadow.residents.count - self._resident_count + self._surplus.count

    cdef int _run_shadow(self, Key key, int64_t size) except -1:
        if not self.shadow.request(key, size):
            return 0
        if self.holds(key):
            self._discard_surplus(key)
        self._note_victims()
        cdef double earned = PREMIUM * (size if self._in_bytes else 1)
        self._balance = min(self._balance + earned, <double>max(self._cacheful(), self._debt()))
        return 0

    cdef int _note_victims(self) except -1:
        cdef Py_ssize_t place
        cdef Key key
        cdef int64_t real_size
        for place in range(self.shadow.victims.length):
            key = (<Key*>self.shadow.victims.at(place))[0]
            real_size = self._real.value_of(key)
            if real_size:
                self._add_surplus(key, real_size)
        return 0

    cdef int _add_surplus(self, Key key, int64_t size) except -1:
        self._surplus.push(&self._surplus_order, self._surplus.add(key, size))
        self._surplus_size += size
        return 0

    cdef void _discard_surplus(self, Key key) noexcept:
        cdef Index index = self._surplus.find(key)
        if index:
            self._surplus_size -= self._surplus.pop(&self._surplus_order, index)
