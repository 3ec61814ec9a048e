# The twin of `oracle_service/predictors/learned/samples.py`. It keeps features, not raw values.

from oracle_service.predictors.learned import samples

cdef int64_t KEPT_SAMPLES = samples.KEPT, RECENT_SAMPLES = samples.RECENT
assert KEPT_SAMPLES & (KEPT_SAMPLES - 1) == 0, "the ring's size must be a power of two"
cdef int64_t NOT_YET = 2**63 - 1


cdef struct Sample:
    float[ROW] features
    Key key
    int64_t taken, returned
    int64_t earlier  # The number of its key's previous sample that still waits, or 0.


@cython.final
cdef class Samples:
    """They are numbered from 1, and kept in a ring."""

    cdef int64_t count
    cdef Table waiting  # The number of each key's latest sample, until the key returns.
    cdef Vector _ring

    def __cinit__(self):
        self.waiting, self._ring = Table(sizeof(Node)), Vector(sizeof(Sample))

    cdef float* add(self, Key key, int64_t now) except NULL:
        """The caller writes the features to where this points."""
        if self._ring.length < KEPT_SAMPLES:
            self._ring.append()
        else:
            self._give_up(self.count + 1 - KEPT_SAMPLES)
        cdef Node* latest = self.waiting.node(self.waiting.find(key) or self.waiting.add(key, 0))
        self.count += 1
        cdef Sample* sample = self._sample(self.count)
        sample.key, sample.taken, sample.returned, sample.earlier = key, now, NOT_YET, latest.value
        latest.value = self.count
        return sample.features

    cdef inline void note_request(self, Key key, int64_t now) noexcept:
        cdef Index index = self.waiting.find(key)
        if not index:
            return
        cdef int64_t number = self.waiting.node(index).value
        self.waiting.discard(index)
        while number > self.count - self._ring.length:
            self._sample(number).returned = now
            number = self._sample(number).earlier

    cdef void draw(self, double* uniforms, int64_t now, bint far, Step* step) noexcept:
        """There must be a sample, and BATCH numbers from 0 to below 1."""
        cdef int64_t back, among = min(self.count, KEPT_SAMPLES if far else RECENT_SAMPLES)
        cdef int place
        cdef Sample* sample
        cdef Sample* drawn[BATCH]
        for place in range(BATCH):
            back = <int64_t>(uniforms[place] * (1 if far else uniforms[place]) * among)
            drawn[place] = sample = self._sample(self.count - min(back, among - 1))
            prefetch(sample)
            prefetch(&sample.returned)
        for place in range(BATCH):
            sample = drawn[place]
            memcpy(step.features[place], sample.features, sizeof(sample.features))
            step.watched[place] = min(sample.returned, now) - sample.taken + 1
            step.returned[place] = sample.returned <= now

    cdef inline Sample* _sample(self, int64_t number) noexcept:
        return <Sample*>self._ring.items + ((number - 1) & (KEPT_SAMPLES - 1))

    cdef void _give_up(self, int64_t number) noexcept:
        cdef Index index
        self.waiting.prefetch_slot(self._sample(number + 2 * LOOKAHEAD).key)
        self.waiting.prefetch_node(self._sample(number + LOOKAHEAD).key)
        if self._sample(number).returned == NOT_YET:
            index = self.waiting.find(self._sample(number).key)
            if index and self.waiting.node(index).value == number:
                self.waiting.discard(index)
