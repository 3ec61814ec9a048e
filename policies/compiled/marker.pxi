# The twin of `RandomMarker` in `policies/paper/marking.py`, for the oracle's shadow alone. It draws
# the same victims, but keeps no account of phases and chains.


cdef class RandomMarker(Policy):
    """A node's mark is its place in `_order`, of which the first `_unmarked` are unmarked."""

    cdef Vector _order
    cdef uint32_t _unmarked
    cdef object _random

    def __cinit__(self, context):
        self.residents, self._order = Table(sizeof(Node)), Vector(sizeof(Index))
        self._random = context.rng.random

    cdef int insert(self, Index index) except -1:
        self._order.append()
        self._place(index, self._order.length - 1)
        return 0

    cdef int hit(self, Index index) except -1:
        cdef uint32_t place = self.residents.node(index).mark
        if place < self._unmarked:
            self._unmarked -= 1
            self._place(self._at(self._unmarked), place)
            self._place(index, self._unmarked)
        return 0

    cdef int remove(self, Index index) except -1:
        self.hit(index)
        self._place(self._at(self._order.length - 1), self.residents.node(index).mark)
        self._order.pop()
        return 0

    cdef Index evict(self, Key incoming) except 0:
        cdef double draw = self._random()
        if not self._unmarked:
            self._unmarked = self._order.length
        cdef Index victim = self._at(min(<uint32_t>(draw * self._unmarked), self._unmarked - 1))
        self.remove(victim)
        return victim

    cdef Index _at(self, uint32_t place) noexcept:
        return (<Index*>self._order.items)[place]

    cdef void _place(self, Index index, uint32_t place) noexcept:
        (<Index*>self._order.items)[place] = index
        self.residents.node(index).mark = place
