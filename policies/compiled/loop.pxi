# The twins of `policies/policy.py` and `policies/cache.py`.
#
# The loop and its policy share one table. A node's value is the resident's weight, and the rest of
# the node is the policy's.

from policies.policy import MAX_REQUEUED as _MAX_REQUEUED

cdef int MAX_REQUEUED = _MAX_REQUEUED


cdef struct Answer:
    Key key
    double wait


cdef class Policy:
    cdef readonly object context
    cdef readonly int64_t fallbacks
    cdef Table residents
    cdef bint asks, may_decline

    def __cinit__(self, context, **parameters):
        self.context = context

    cdef int insert(self, Index index) except -1:
        raise NotImplementedError

    cdef int hit(self, Index index) except -1:
        return 0

    cdef int remove(self, Index index) except -1:
        raise NotImplementedError

    cdef Index evict(self, Key incoming) except 0:
        """There is a resident. The loop discards the victim's node."""
        raise NotImplementedError

    cdef list candidates(self, Key incoming):
        return []

    cdef int miss(self, Key key, int64_t size, Vector answers) except -1:
        """`answers` holds no NaN, but may name keys that have left."""
        return 0

    cdef bint declines(self, Key incoming, int64_t size, int64_t needed) except -1:
        return False

    cdef int answered_late(self, Vector answers) except -1:
        return 0


@cython.final
cdef class Weights:
    """The residents' weights, as a mapping that can only be read. It keeps no order."""

    cdef Table _table

    def __cinit__(self, Table table not None):
        self._table = table

    def __len__(self):
        return self._table.count

    def __contains__(self, Key key):
        return self._table.find(key) != 0

    def __getitem__(self, key):  # Typed, it would be taken for an index, which is signed.
        return self._table.node(self._table.require(key)).value

    def __iter__(self):
        return iter(self.keys())

    def get(self, Key key, default=None):
        cdef int64_t weight = self._table.value_of(key)
        return weight if weight else default

    def keys(self):
        cdef Table table = self._table
        cdef Index i
        return [table.node(i).key for i in range(1, table._last_used + 1) if table.node(i).value]

    def values(self):
        return [self[key] for key in self.keys()]


@cython.final
cdef class CompiledCache:
    cdef readonly Policy policy
    cdef readonly object capacity
    cdef readonly Weights weights
    cdef readonly int64_t free, evictions, declined
    cdef readonly bint sizes_differ, asks
    cdef Table residents
    cdef Vector victims  # The keys that the latest admission evicted.
    cdef Vector _answers
    cdef int64_t amount, _max_keys, _first_weight
    cdef bint _in_bytes

    def __cinit__(self, Policy policy not None):
        self.policy, self.residents, self.asks = policy, policy.residents, policy.asks
        self.capacity, self._max_keys = policy.context.capacity, policy.context.max_keys
        self.weights = Weights(self.residents)
        self.free = self.amount = self.capacity.amount
        self._in_bytes = self.capacity.in_bytes
        self._first_weight = 0 if self._in_bytes else 1
        self.victims, self._answers = Vector(sizeof(Key)), Vector(sizeof(Answer))

    def hit(self, Key key):
        self.policy.hit(self.residents.require(key))

    def ask(self, Key key, size=None):
        cdef int64_t weight, count = self.residents.count
        if not self.asks or not count:
            return None
        weight = (self.amount - self.free) // count if size is None else self._weight(as_size(size))
        if (weight <= self.free and count < self._max_keys) or weight > self.amount:
            return None
        return self.policy.candidates(key)

    def admit(self, Key key, size, asked=(), waits=()):
        self._take_answers(asked, waits)
        self._admit(self._newcomer(key), as_size(size), self._max_keys, self.policy.may_decline)
        return self._victim_list()

    def make_room(self, Key key, weight):
        return self._make_room(key, as_size(weight), self._max_keys)

    def evict_one(self, Key key):
        return self._make_room(key, 1, self.residents.count)

    def has_room(self, weight):
        return as_size(weight) <= self.free and self.residents.count < self._max_keys

    def hear_late(self, asked, waits):
        self._take_answers(asked, waits)
        self.policy.answered_late(self._answers)

    def remove(self, Key key):
        self.remove_node(self.residents.require(key))

    def play(self, keys, sizes):
        cdef Batch batch = Batch(keys, sizes)
        cdef Py_ssize_t place, misses = 0
        for place in range(batch.length):
            batch.prefetch_after(place, self.residents)
            misses += self.request(batch.key(place), self._weight(batch.size(place)))
        return misses

    cdef bint request(self, Key key, int64_t weight) except -1:
        """A whole access, without an oracle. True if it is a miss."""
        cdef Index index = self.residents.find(key)
        if index:
            if self.residents.node(index).value == weight:
                self.policy.hit(index)
                return False
            self.remove_node(index)
        self._answers.length = 0
        self._admit(key, weight, self._max_keys, self.policy.may_decline)
        return True

    cdef int remove_node(self, Index index) except -1:
        self.policy.remove(index)
        self._release(index)
        return 0

    cdef int evict(self, Key incoming) except -1:
        """One victim, which is added to `victims`."""
        if not self.residents.count:
            raise KeyError("an empty cache has nothing to evict")
        cdef Index victim = self.policy.evict(incoming)
        cdef Key key = self.residents.node(victim).key
        self._release(victim)
        self.evictions += 1
        (<Key*>self.victims.append())[0] = key
        return 0

    cdef int _admit(self, Key key, int64_t size, int64_t max_keys, bint may_decline) except -1:
        cdef int64_t weight = self._weight(size)
        if weight != self._first_weight:
            self.sizes_differ = self._first_weight != 0
            self._first_weight = self._first_weight or weight
        self.victims.length = 0
        self.policy.miss(key, weight, self._answers)
        if weight > self.amount:
            return 0
        if may_decline and weight > self.free and self.sizes_differ:
            if self.policy.declines(key, weight, weight - self.free):
                self.declined += 1
                return 0
        while weight > self.free or self.residents.count >= max_keys:
            self.evict(key)
        cdef Index index = self.residents.add(key, weight)
        self.free -= weight
        return self.policy.insert(index)

    cdef list _make_room(self, Key key, int64_t weight, int64_t max_keys):
        self._answers.length = 0
        self._admit(self._newcomer(key), weight, max_keys, False)
        cdef Index index = self.residents.find(key)
        if index:
            self.remove_node(index)
        return self._victim_list()

    cdef inline Key _newcomer(self, Key key) except? 0:
        if self.residents.find(key):
            raise ValueError(f"key {key} is resident already")
        return key

    cdef inline int64_t _weight(self, int64_t size) noexcept:
        return max(size, 1) if self._in_bytes else 1

    cdef inline void _release(self, Index index) noexcept:
        self.free += self.residents.node(index).value
        self.residents.discard(index)

    cdef int _take_answers(self, asked, waits) except -1:
        cdef Py_ssize_t place
        cdef Answer answer
        self._answers.length = 0
        for place in range(min(len(asked), len(waits))):
            answer = Answer(asked[place], waits[place])
            if answer.wait == answer.wait:
                (<Answer*>self._answers.append())[0] = answer
        return 0

    cdef list _victim_list(self):
        cdef Py_ssize_t place
        return [(<Key*>self.victims.at(place))[0] for place in range(self.victims.length)]
