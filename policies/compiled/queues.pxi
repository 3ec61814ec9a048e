# The twins of the policies that keep their residents in queues: `policies/heuristics/lru.py`,
# `fifo.py`, `sieve.py` and `s3fifo.py`.

from policies.heuristics import s3fifo

cdef uint32_t HITS_TO_PROMOTE = s3fifo.HITS_TO_PROMOTE, MAX_CREDIT = s3fifo.MAX_CREDIT


cdef class Fifo(Policy):
    cdef Queue _order

    def __cinit__(self, context):
        self.residents = Table(sizeof(QueuedNode))

    def oldest_first(self):
        cdef Index index = self._order.oldest
        keys = []
        while index:
            keys.append(self.residents.node(index).key)
            index = self.residents.queued(index).newer
        return keys

    cdef int insert(self, Index index) except -1:
        self.residents.push(&self._order, index)
        return 0

    cdef int remove(self, Index index) except -1:
        self.residents.unlink(&self._order, index)
        return 0

    cdef Index evict(self, Key incoming) except 0:
        cdef Index victim = self._order.oldest
        self.remove(victim)
        return victim


cdef class Lru(Fifo):
    cdef int hit(self, Index index) except -1:
        self.residents.move_to_end(&self._order, index)
        return 0


cdef class Sieve(Fifo):
    """A node's mark says whether it was visited."""

    cdef Index _hand  # 0 stands for the oldest.

    cdef int hit(self, Index index) except -1:
        self.residents.node(index).mark = True
        return 0

    cdef int remove(self, Index index) except -1:
        if index == self._hand:
            self._hand = self.residents.queued(index).newer
        return Fifo.remove(self, index)

    cdef Index evict(self, Key incoming) except 0:
        cdef Index index
        while True:
            index = self._hand or self._order.oldest
            self._hand = self.residents.queued(index).newer
            if not self.residents.node(index).mark:
                self.remove(index)
                return index
            self.residents.node(index).mark = False


cdef enum:
    SMALL, MAIN


cdef struct S3FifoNode:
    QueuedNode queued  # Its mark is SMALL or MAIN.
    uint32_t hits  # It stops at MAX_CREDIT, beyond which hits make no difference.


cdef class S3Fifo(Policy):
    cdef Queue[2] _queues
    cdef int64_t[2] _used
    cdef Table _ghosts
    cdef Queue _ghost_order
    cdef int64_t _ghost_used, _small_limit, _main_limit, _ghost_limit, _max_ghosts
    cdef bint _returning, _has_evicted

    def __cinit__(self, context):
        self.residents, self._ghosts = Table(sizeof(S3FifoNode)), Table(sizeof(QueuedNode))
        self._small_limit, self._main_limit, self._ghost_limit = s3fifo.limits(context.capacity)
        self._max_ghosts = context.max_keys

    cdef int miss(self, Key key, int64_t size, Vector answers) except -1:
        cdef Index ghost = self._ghosts.find(key)
        self._returning = ghost != 0
        if ghost:
            self._ghost_used -= self._ghosts.pop(&self._ghost_order, ghost)
        return 0

    cdef int insert(self, Index index) except -1:
        cdef bint overflow = not self._has_evicted and self._used[SMALL] >= self._small_limit
        self._push(MAIN if self._returning or overflow else SMALL, index, 0)
        return 0

    cdef int hit(self, Index index) except -1:
        cdef S3FifoNode* node = <S3FifoNode*>self.residents.node(index)
        node.hits = min(node.hits + 1, MAX_CREDIT)
        return 0

    cdef int remove(self, Index index) except -1:
        cdef Node* node = self.residents.node(index)
        self.residents.unlink(&self._queues[node.mark], index)
        self._used[node.mark] -= node.value
        return 0

    cdef Index evict(self, Key incoming) except 0:
        self._has_evicted = True
        cdef Index victim = 0 if self._used[MAIN] > self._main_limit else self._evict_small()
        return victim or self._evict_main()

    cdef Index _evict_small(self) except? 0:
        cdef Index index
        cdef int promoted = 0
        while self._used[SMALL]:
            index = self._pop(SMALL)
            promoted += 1
            if self._hits(index) < HITS_TO_PROMOTE or promoted > MAX_REQUEUED:
                self._add_ghost(self.residents.node(index))
                return index
            self._push(MAIN, index, 0)
        return 0

    cdef Index _evict_main(self) except 0:
        cdef Index index
        for _ in range(MAX_REQUEUED):
            index = self._pop(MAIN)
            if not self._hits(index):
                return index
            self._push(MAIN, index, self._hits(index) - 1)
        return self._pop(MAIN)

    cdef int _add_ghost(self, Node* node) except -1:
        self._ghosts.push(&self._ghost_order, self._ghosts.add(node.key, node.value))
        self._ghost_used += node.value
        while self._ghost_used > self._ghost_limit or self._ghosts.count > self._max_ghosts:
            self._ghost_used -= self._ghosts.pop(&self._ghost_order, self._ghost_order.oldest)
        return 0

    cdef uint32_t _hits(self, Index index) noexcept:
        return (<S3FifoNode*>self.residents.node(index)).hits

    cdef void _push(self, int queue, Index index, uint32_t hits) noexcept:
        cdef S3FifoNode* node = <S3FifoNode*>self.residents.node(index)
        node.queued.node.mark, node.hits = queue, hits
        self.residents.push(&self._queues[queue], index)
        self._used[queue] += node.queued.node.value

    cdef Index _pop(self, int queue) except 0:
        cdef Index index = self._queues[queue].oldest
        self.remove(index)
        return index
