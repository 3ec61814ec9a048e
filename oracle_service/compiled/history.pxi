# The twin of `oracle_service/predictors/learned/history.py`.

from libc.math cimport M_E, exp

cdef float NO_GAP = exp(5)


cdef struct Record:
    QueuedNode queued  # Its value is the time of the last request.
    float count
    float[3] gaps  # The latest first.
    float[4] fading_counts
    float previous_gap, distance
    float[2] rate_counts


cdef inline void start_record(Record* record, int64_t time, float previous_gap) noexcept:
    cdef int place
    record.queued.node.value, record.count = time, 1
    record.previous_gap, record.distance = previous_gap, 1
    for place in range(3):
        record.gaps[place] = NO_GAP
    for place in range(4):
        record.fading_counts[place] = 1
    record.rate_counts[0] = record.rate_counts[1] = 1


cdef inline void write_raw_values(Record* record, int64_t now, float* row) noexcept:
    """In the order of the twin's `SCALING`."""
    cdef int place
    row[0] = row[ROW - 1] = 1  # The constant, and padding.
    row[1] = now - record.queued.node.value
    for place in range(3):
        row[2 + place] = M_E if record.count <= place + 1 else 1
    row[5] = record.count
    memcpy(&row[6], record.gaps, sizeof(record.gaps))
    memcpy(&row[9], record.fading_counts, sizeof(record.fading_counts))
    row[13], row[14] = record.previous_gap, record.distance


@cython.final
cdef class History:
    cdef Table records
    cdef Queue _by_recency
    cdef Record _unknown, _newcomer
    cdef int64_t _previous_gap, _previous_origin
    cdef float[2] decays  # Of the counts of a key's rate, for each request.

    def __cinit__(self):
        self.records = Table(sizeof(Record))
        start_record(&self._unknown, 0, 1)

    cdef Record* observe(self, Key key, int64_t now, Py_ssize_t limit) except NULL:
        cdef Index index = self.records.find(key)
        cdef Record* record
        cdef int64_t last
        if index:
            record = <Record*>self.records.node(index)
            last = record.queued.node.value
            self._note_request(record, now)
            self.records.move_to_end(&self._by_recency, index)
            self._previous_gap, self._previous_origin = now - last, last
            return record
        index = self.records.add(key, now)
        self.records.push(&self._by_recency, index)
        record = <Record*>self.records.node(index)
        start_record(record, now, self._previous_gap + 1)
        self._previous_gap = 0
        for _ in range(min(2, self.records.count - limit)):
            last = self.records.pop(&self._by_recency, self._by_recency.oldest)
            self._unknown.queued.node.value = last
        return record

    cdef inline Record* recall(self, Key key) noexcept:
        cdef Index index = self.records.find(key)
        return <Record*>self.records.node(index) if index else &self._unknown

    def last_request(self, Key key):
        return self.recall(key).queued.node.value

    cdef Record* after_request(self, Key key, int64_t now) noexcept:
        """What a key's record will be once its request at `now` is observed, with an age of 1."""
        cdef Index index = self.records.find(key)
        if index:
            self._newcomer = (<Record*>self.records.node(index))[0]
            self._note_request(&self._newcomer, now)
        else:
            start_record(&self._newcomer, now, self._previous_gap + 1)
        self._newcomer.queued.node.value = now - 1
        return &self._newcomer

    cdef inline void _note_request(self, Record* record, int64_t now) noexcept:
        cdef int64_t last = record.queued.node.value
        cdef int place
        cdef float faded
        record.queued.node.value = now
        record.count += 1
        record.gaps[2], record.gaps[1], record.gaps[0] = record.gaps[1], record.gaps[0], now - last
        count_request(record.fading_counts, now - last)
        for place in range(2):
            faded = record.rate_counts[place] * exponential((last - now) * self.decays[place])
            record.rate_counts[place] = 1 + faded
        record.previous_gap = self._previous_gap + 1
        record.distance = max(last - self._previous_origin, self._previous_origin - last) + 1
