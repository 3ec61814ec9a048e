# The twins of `policies/heuristics/gdsf.py` and `policies/tables/pool.py`.

from policies.policy import saves_bytes


cdef struct Ranked:
    double rank
    uint64_t serial  # Of equal ranks, the one that was put first is lower.
    Index index


cdef inline bint is_lower(Ranked* one, Ranked* other) noexcept:
    return one.rank < other.rank or (one.rank == other.rank and one.serial < other.serial)


cdef enum:
    CHILDREN = 4  # A shallow heap touches less memory than a binary one.


@cython.final
cdef class Heap:
    """A node's mark is its place here, so that it can be removed at once."""

    cdef Table _table
    cdef Vector _items
    cdef uint64_t _puts

    def __cinit__(self, Table table not None):
        self._table, self._items = table, Vector(sizeof(Ranked))

    cdef int put(self, Index index, double rank) except -1:
        self._puts += 1
        return self.put_back(Ranked(rank, self._puts, index))

    cdef int put_back(self, Ranked item) except -1:
        self._items.append()
        self._rise(item, self._items.length - 1)
        return 0

    cdef Ranked take(self, Py_ssize_t place) noexcept:
        """The lowest is at place 0."""
        cdef Ranked* items = <Ranked*>self._items.items
        cdef Ranked taken = items[place], last = (<Ranked*>self._items.pop())[0]
        cdef Py_ssize_t child, lowest, length = self._items.length
        if place == length:
            return taken
        # The gap sinks to the bottom, where the last item most likely belongs.
        while place * CHILDREN + 1 < length:
            lowest = place * CHILDREN + 1
            for child in range(lowest + 1, min(lowest + CHILDREN, length)):
                if is_lower(&items[child], &items[lowest]):
                    lowest = child
            self._set(place, items[lowest])
            place = lowest
        self._rise(last, place)
        return taken

    cdef inline void _rise(self, Ranked item, Py_ssize_t place) noexcept:
        cdef Ranked* items = <Ranked*>self._items.items
        while place and is_lower(&item, &items[(place - 1) // CHILDREN]):
            self._set(place, items[(place - 1) // CHILDREN])
            place = (place - 1) // CHILDREN
        self._set(place, item)

    cdef inline void _set(self, Py_ssize_t place, Ranked item) noexcept:
        (<Ranked*>self._items.items)[place] = item
        self._table.node(item.index).mark = place


cdef struct GdsfNode:
    Node node
    int64_t requests
    double clock_at_hit  # NOT_HIT if it has had none since it was ranked.


cdef double NOT_HIT = -1


cdef class Gdsf(Policy):
    cdef Heap _heap
    cdef Vector _chosen  # The victims that `declines` has taken off the heap, in order.
    cdef Py_ssize_t _next_chosen
    cdef double _clock
    cdef bint _ignores_size

    def __cinit__(self, context, *, save="requests"):
        self.residents, self.may_decline = Table(sizeof(GdsfNode)), True
        self._ignores_size = saves_bytes(save, "gdsf")
        self._heap, self._chosen = Heap(self.residents), Vector(sizeof(Ranked))

    cdef int insert(self, Index index) except -1:
        cdef GdsfNode* resident = <GdsfNode*>self.residents.node(index)
        resident.requests, resident.clock_at_hit = 1, NOT_HIT
        return self._heap.put(index, self._priority(self._clock, 1, resident.node.value))

    cdef int hit(self, Index index) except -1:
        cdef GdsfNode* resident = <GdsfNode*>self.residents.node(index)
        resident.requests += 1
        resident.clock_at_hit = self._clock
        return 0

    cdef int remove(self, Index index) except -1:
        self._heap.take(self.residents.node(index).mark)
        return 0

    cdef bint declines(self, Key incoming, int64_t size, int64_t needed) except -1:
        cdef double own = self._priority(self._clock, 1, size)
        cdef Ranked* examined
        self._chosen.length = self._next_chosen = 0
        while needed > 0:
            examined = <Ranked*>self._chosen.append()
            examined[0] = self._take_lowest()
            if examined.rank > own:
                while self._chosen.length:
                    self._heap.put_back((<Ranked*>self._chosen.pop())[0])
                self._clock = own
                return True
            needed -= self.residents.node(examined.index).value
        return False

    cdef Index evict(self, Key incoming) except 0:
        cdef Ranked victim
        if self._next_chosen < self._chosen.length:
            victim = (<Ranked*>self._chosen.at(self._next_chosen))[0]
            self._next_chosen += 1
        else:
            victim = self._take_lowest()
        self._clock = max(self._clock, victim.rank)
        return victim.index

    cdef double _priority(self, double clock, double requests, double size) noexcept:
        return clock + (requests if self._ignores_size else requests / size)

    cdef Ranked _take_lowest(self) except *:
        cdef Ranked lowest
        cdef GdsfNode* resident
        cdef double rank
        for _ in range(MAX_REQUEUED):
            lowest = self._heap.take(0)
            resident = <GdsfNode*>self.residents.node(lowest.index)
            if resident.clock_at_hit == NOT_HIT:
                return lowest
            rank = self._priority(resident.clock_at_hit, resident.requests, resident.node.value)
            resident.clock_at_hit = NOT_HIT
            self._heap.put(lowest.index, rank)
        return self._heap.take(0)
