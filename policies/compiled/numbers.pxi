# Numbers as they come from Python. A batch may be straight from the network, so it is checked.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cpython.long cimport PyLong_AsLongLongAndOverflow

cdef enum:
    LOOKAHEAD = 8

cdef int64_t TOO_LARGE = 2**62 + 1  # For any capacity. Sizes are cut to it, so that sums fit.


cdef inline int64_t as_size(object number) except -1:
    cdef int overflow = 0
    cdef int64_t size = PyLong_AsLongLongAndOverflow(number, &overflow)
    if overflow > 0 or size > TOO_LARGE:
        return TOO_LARGE
    if size < 0:
        raise ValueError(f"a size cannot be {number}")
    return size


cdef inline int bit_length(uint64_t number) noexcept:
    return 64 - __builtin_clzll(number) if number else 0


cdef extern from *:
    int __builtin_clzll(unsigned long long) noexcept


@cython.final
cdef class Batch:
    """A view of two arrays of unsigned 64-bit integers: the keys and the sizes of some accesses."""

    cdef Py_ssize_t length
    cdef Py_buffer _keys, _sizes

    def __cinit__(self, keys, sizes):
        _view(keys, &self._keys)
        _view(sizes, &self._sizes)
        if self._keys.len != self._sizes.len:
            raise ValueError("a batch needs one size for each key")
        self.length = self._keys.len // sizeof(uint64_t)

    def __dealloc__(self):
        PyBuffer_Release(&self._keys)
        PyBuffer_Release(&self._sizes)

    cdef inline Key key(self, Py_ssize_t place) noexcept:
        return _number_at(&self._keys, place)

    cdef inline int64_t size(self, Py_ssize_t place) noexcept:
        return min(_number_at(&self._sizes, place), <uint64_t>TOO_LARGE)

    cdef inline void prefetch_after(self, Py_ssize_t place, Table table) noexcept:
        """For the keys that will soon be looked up in `table`."""
        if place + 2 * LOOKAHEAD < self.length:
            table.prefetch_slot(self.key(place + 2 * LOOKAHEAD))
        if place + LOOKAHEAD < self.length:
            table.prefetch_node(self.key(place + LOOKAHEAD))


cdef int _view(object numbers, Py_buffer* view) except -1:
    PyObject_GetBuffer(numbers, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    if view.itemsize != sizeof(uint64_t) or view.format[0] not in b"QL":
        raise ValueError("a batch must hold unsigned 64-bit integers")
    return 0


cdef inline uint64_t _number_at(Py_buffer* view, Py_ssize_t place) noexcept:
    cdef uint64_t number = 0  # Copied, since the buffer need not be aligned.
    memcpy(&number, <char*>view.buf + place * sizeof(number), sizeof(number))
    return number
