# The containers that every kernel is built on. None of them stops for long to grow.

cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memcpy, memmove, memset

cdef extern from *:
    """
    /* Without the empty statement, GCC drops calls of functions that do nothing but prefetch. */
    static inline void prefetch(const void *address) {
        __builtin_prefetch(address);
        __asm__ volatile("");
    }
    """
    void prefetch(const void*) noexcept

ctypedef uint64_t Key
ctypedef uint32_t Index  # The number of a node in its table. 0 stands for none.

cdef enum:
    PAGE_BITS = 10
    PAGE_NODES = 1 << PAGE_BITS
    SLOTS_A_KEY = 2
    MAX_NODES = 1 << 30

# Clients choose URLs, and so keys. Python's hash of bytes differs in every process, which keeps
# them from aiming their keys at one chain. No result depends on it.
cdef uint64_t HASH_SECRET = <uint64_t><int64_t>hash(b"tables")


cdef struct Node:
    # A table's nodes may be of any struct that begins with this one.
    Key key
    int64_t value  # 0 once the node has been discarded.
    Index chain  # The next node in the same slot, or the next free one.
    uint32_t mark  # For the table's owner to use.


cdef struct QueuedNode:
    Node node
    Index older, newer


cdef struct Queue:
    # A doubly linked list through some of a table's nodes.
    Index oldest, newest


@cython.final
cdef class Vector:
    """A growing array. Appending may move its items."""

    cdef char* items
    cdef Py_ssize_t length, item_size, allocated

    def __cinit__(self, Py_ssize_t item_size):
        self.item_size = item_size

    def __dealloc__(self):
        free(self.items)

    cdef inline void* at(self, Py_ssize_t place) noexcept:
        return self.items + place * self.item_size

    cdef inline void* append(self) except NULL:
        """The new last item, for the caller to fill."""
        if self.length == self.allocated:
            self._grow()
        self.length += 1
        return self.at(self.length - 1)

    cdef inline void* pop(self) noexcept:
        self.length -= 1
        return self.at(self.length)

    cdef void* insert(self, Py_ssize_t place) except NULL:
        self.append()
        memmove(self.at(place + 1), self.at(place), (self.length - 1 - place) * self.item_size)
        return self.at(place)

    cdef void delete(self, Py_ssize_t place) noexcept:
        self.length -= 1
        memmove(self.at(place), self.at(place + 1), (self.length - place) * self.item_size)

    cdef int _grow(self) except -1:
        # The C library remaps a large block instead of copying it.
        cdef Py_ssize_t allocated = max(8, 2 * self.allocated)
        cdef char* items = <char*>realloc(self.items, allocated * self.item_size)
        if items == NULL:
            raise MemoryError
        self.items, self.allocated = items, allocated
        return 0


@cython.final
cdef class Table:
    """A hash table from keys to nodes. A node keeps its index and address until it is discarded.

    It grows by linear hashing (Litwin, 1980): an insertion splits a few slots, never all of them.
    """

    cdef Py_ssize_t count
    cdef Py_ssize_t _node_size
    cdef Vector _pages, _slots
    cdef uint32_t _mask  # The least 2^n - 1 that covers the number of every slot.
    cdef Index _last_used, _first_free

    def __cinit__(self, Py_ssize_t node_size):
        self._node_size = node_size
        self._pages, self._slots = Vector(sizeof(char*)), Vector(sizeof(Index))
        (<Index*>self._slots.append())[0] = 0

    def __dealloc__(self):
        while self._pages is not None and self._pages.length:
            free((<char**>self._pages.pop())[0])

    cdef inline Node* node(self, Index index) noexcept:
        cdef char* page = (<char**>self._pages.items)[index >> PAGE_BITS]
        return <Node*>(page + (index & (PAGE_NODES - 1)) * self._node_size)

    cdef inline Index find(self, Key key) noexcept:
        cdef Index index = self._slot(key)[0]
        while index and self.node(index).key != key:
            index = self.node(index).chain
        return index

    cdef inline void prefetch_slot(self, Key key) noexcept:
        """Memory is slow, but can fetch for many keys at once. Later, call `prefetch_node`."""
        prefetch(self._slot(key))

    cdef inline void prefetch_node(self, Key key) noexcept:
        cdef Index index = self._slot(key)[0]
        if index:
            prefetch(self.node(index))
            prefetch(<char*>self.node(index) + self._node_size - 1)

    cdef inline Index require(self, Key key) except 0:
        cdef Index index = self.find(key)
        if not index:
            raise KeyError(key)
        return index

    cdef inline int64_t value_of(self, Key key) noexcept:
        """0 if the key is absent."""
        cdef Index index = self.find(key)
        return self.node(index).value if index else 0

    cdef Index add(self, Key key, int64_t value) except 0:
        """`key` is absent. The rest of its node starts as zeros."""
        while self._slots.length < SLOTS_A_KEY * (self.count + 1):
            self._split_a_slot()
        cdef Index index = self._allocate()
        cdef Node* node = self.node(index)
        cdef Index* slot = self._slot(key)
        memset(node, 0, self._node_size)
        node.key, node.value, node.chain = key, value, slot[0]
        slot[0] = index
        self.count += 1
        return index

    cdef void discard(self, Index index) noexcept:
        cdef Node* node = self.node(index)
        cdef Index* link = self._slot(node.key)
        while link[0] != index:
            link = &self.node(link[0]).chain
        link[0] = node.chain
        node.value, node.chain, self._first_free = 0, self._first_free, index
        self.count -= 1

    # Queues, for a table whose nodes begin with `QueuedNode`.

    cdef inline QueuedNode* queued(self, Index index) noexcept:
        return <QueuedNode*>self.node(index)

    cdef inline void push(self, Queue* queue, Index index) noexcept:
        cdef QueuedNode* node = self.queued(index)
        node.older, node.newer = queue.newest, 0
        if queue.newest:
            self.queued(queue.newest).newer = index
        else:
            queue.oldest = index
        queue.newest = index

    cdef inline void unlink(self, Queue* queue, Index index) noexcept:
        cdef QueuedNode* node = self.queued(index)
        if node.older:
            self.queued(node.older).newer = node.newer
        else:
            queue.oldest = node.newer
        if node.newer:
            self.queued(node.newer).older = node.older
        else:
            queue.newest = node.older

    cdef inline void move_to_end(self, Queue* queue, Index index) noexcept:
        self.unlink(queue, index)
        self.push(queue, index)

    cdef inline int64_t pop(self, Queue* queue, Index index) noexcept:
        """Take a node out of its queue and out of the table. Returns its value."""
        cdef int64_t value = self.node(index).value
        self.unlink(queue, index)
        self.discard(index)
        return value

    cdef inline Index* _slot(self, Key key) noexcept:
        cdef uint64_t mixed = (key ^ HASH_SECRET) * 0x9E3779B97F4A7C15ULL
        mixed = (mixed ^ (mixed >> 32)) * 0xD6E8FEB86659FD93ULL
        cdef uint32_t number = (mixed >> 32) & self._mask
        if number >= self._slots.length:  # That slot has yet to be split off.
            number &= self._mask >> 1
        return <Index*>self._slots.items + number

    cdef int _split_a_slot(self) except -1:
        cdef uint32_t added = self._slots.length
        (<Index*>self._slots.append())[0] = 0
        if added > self._mask:
            self._mask = 2 * self._mask + 1
        cdef Index* slot = <Index*>self._slots.at(added & (self._mask >> 1))
        cdef Index following, index = slot[0]
        cdef Node* node
        slot[0] = 0
        while index:
            node = self.node(index)
            following, slot = node.chain, self._slot(node.key)
            node.chain, slot[0] = slot[0], index
            index = following
        return 0

    cdef Index _allocate(self) except 0:
        cdef Index index = self._first_free
        cdef char** page
        if index:
            self._first_free = self.node(index).chain
            return index
        index = self._last_used + 1
        if index >> PAGE_BITS == self._pages.length:
            page = <char**>self._pages.append()
            page[0] = <char*>malloc(PAGE_NODES * self._node_size) if index < MAX_NODES else NULL
            if page[0] == NULL:
                self._pages.pop()
                raise MemoryError
        self._last_used = index
        return index
