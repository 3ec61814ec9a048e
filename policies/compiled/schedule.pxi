# The twin of `policies/pooled/ask_schedule.py`.

from libc.math cimport sqrt

from policies.pooled import ask_schedule

cdef double AFTER_REQUEST = ask_schedule.AFTER_REQUEST, LONGEST_AGE = ask_schedule.LONGEST_AGE
cdef int STEP_BITS = ask_schedule.STEP_BITS, CLOCK_BITS = ask_schedule.CLOCK_BITS

cdef enum:
    BY_DEADLINE, BY_RANK  # The two queues that a resident has places in.


cdef struct Resident:
    Member member
    int64_t last_requested
    bint awaited
    bint is_chosen  # Only while `declines` gathers victims.


@cython.final
cdef class AskSchedule:
    cdef int64_t misses
    cdef int64_t _exact_misses, _budget, _count, _used
    cdef Table _residents
    cdef BucketQueue _deadlines
    cdef Vector _due

    def __cinit__(self, Table residents not None, int64_t budget):
        self._residents, self._budget = residents, max(1, budget)
        self._deadlines, self._due = BucketQueue(residents, BY_DEADLINE), Vector(sizeof(Index))

    cdef void count_miss(self) noexcept:
        self._exact_misses += 1
        if self._exact_misses - self.misses > (self._count // self._budget) >> CLOCK_BITS:
            self.misses = self._exact_misses

    cdef list take(self, Py_ssize_t count, list keys):
        """Appends to `keys`, and returns it."""
        cdef double age, lap = self._lap()
        cdef Py_ssize_t place
        cdef Index index
        cdef Resident* resident
        self._deadlines.take(count, self._due)
        for place in range(self._due.length):
            index = (<Index*>self._due.at(place))[0]
            resident = <Resident*>self._residents.node(index)
            age, resident.awaited = self.misses - resident.last_requested, True
            self._make_due(index, min(age, LONGEST_AGE * lap) + lap)
            keys.append(resident.member.node.key)
        return keys

    cdef int inserted(self, Index index, bint has_answer) except -1:
        self._count += 1
        self._used += self._residents.node(index).value
        return self.requested(index, AFTER_REQUEST if has_answer else 0)

    cdef int requested(self, Index index, double laps) except -1:
        cdef Resident* resident = <Resident*>self._residents.node(index)
        resident.last_requested, resident.awaited = self.misses, False
        return self._make_due(index, laps * self._lap())

    cdef void forget(self, Resident* resident) noexcept:
        self._count -= 1
        self._used -= resident.member.node.value
        resident.member.places[BY_DEADLINE] = 0

    cdef inline double _lap(self) noexcept:
        return <double>self._count / <double>self._budget

    cdef int _make_due(self, Index index, double misses) except -1:
        cdef double size = self._residents.node(index).value
        cdef double mean_size = <double>self._used / <double>self._count
        cdef int dropped = bit_length(<int64_t>self._lap() >> STEP_BITS)
        if size != mean_size:
            misses *= sqrt(mean_size / size)
        return self._deadlines.put(index, (self.misses + <int64_t>misses) >> dropped << dropped)
