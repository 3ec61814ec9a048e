# The twin of `policies/tables/buckets.py`. Outdated places affect the order of equal ranks, so they
# are kept and cleaned at the very same moments.

from policies.tables import buckets

cdef int MAX_BUCKET = buckets.MAX_BUCKET, MAX_SKIPPED = buckets.MAX_SKIPPED
cdef int CLEAN_EVERY = buckets.CLEAN_EVERY, CLEANING_PACE = buckets.CLEANING_PACE


cdef struct Member:
    Node node  # Its mark is a serial number, which tells it from earlier users of this node.
    uint32_t[2] places  # For each of two queues: the number of its bucket, or 0 if it is out.


cdef struct Place:
    Index index
    uint32_t serial


cdef struct Bucket:
    Place* places  # Those from `start` to `end` are in use.
    uint32_t number
    short start, end, allocated
    char takes_newcomers


cdef struct Cursor:
    # How far a walk through a queue has come. It starts as zeros.
    Py_ssize_t bucket, skipped
    int place
    bint is_inside
    double rank  # Of the member that it gave last.


@cython.final
cdef class BucketQueue:
    cdef Table _members
    cdef int _which  # Of a member's places.
    cdef Vector _buckets  # By rank, and then by age.
    cdef Vector _ranks  # Theirs, kept apart to be searched. They may be too large for integers.
    cdef uint32_t _made
    cdef Py_ssize_t _kept, _to_clean, _until_cleaning

    def __cinit__(self, Table members not None, int which):
        self._members, self._which, self._buckets = members, which, Vector(sizeof(Bucket))
        self._ranks = Vector(sizeof(double))
        self._to_clean, self._until_cleaning = -1, CLEAN_EVERY

    def __dealloc__(self):
        if self._ranks is not None:
            self.clear()

    cdef int put(self, Index index, double rank) except -1:
        cdef Bucket* bucket = self._open_bucket(rank)
        if self._number(index)[0] == bucket.number:
            return 0
        if bucket.end == bucket.allocated:
            _make_space_in(bucket)
        self._number(index)[0] = bucket.number
        bucket.places[bucket.end] = Place(index, self._members.node(index).mark)
        bucket.end += 1
        self._until_cleaning -= 1
        if not self._until_cleaning:
            self._clean()
        return 0

    cdef int take(self, Py_ssize_t count, Vector taken) except -1:
        """`taken` is filled with the members' indexes."""
        cdef Bucket* bucket
        cdef Place place
        cdef Py_ssize_t before, skipped = 0
        taken.length = 0
        while self._buckets.length and taken.length < count and skipped < MAX_SKIPPED:
            bucket, before = self._bucket(0), taken.length
            while bucket.start < bucket.end and taken.length < count:
                place = bucket.places[bucket.start]
                if self._is_current(place, bucket):
                    (<Index*>taken.append())[0] = place.index
                    self._number(place.index)[0] = 0
                bucket.start += 1
            if bucket.start == bucket.end:
                self._drop(0)
                skipped += taken.length == before
        return 0

    cdef Index first(self) noexcept:
        cdef Cursor cursor = Cursor(0, 0, 0, False, 0)
        return self.advance(&cursor)

    cdef Index advance(self, Cursor* cursor) noexcept:
        """The next member in order, or 0. The queue must not change during the walk."""
        cdef Bucket* bucket
        while cursor.bucket < self._buckets.length and cursor.skipped < MAX_SKIPPED:
            bucket = self._bucket(cursor.bucket)
            if not cursor.is_inside:
                if not self._give_up_outdated_start(bucket):
                    self._drop(cursor.bucket)
                    cursor.skipped += 1
                    continue
                cursor.is_inside, cursor.place = True, bucket.start
                cursor.rank = (<double*>self._ranks.items)[cursor.bucket]
            while cursor.place < bucket.end:
                cursor.place += 1
                if self._is_current(bucket.places[cursor.place - 1], bucket):
                    return bucket.places[cursor.place - 1].index
            cursor.bucket += 1
            cursor.is_inside = False
        return 0

    cdef void clear(self) noexcept:
        while self._buckets.length:
            self._drop(self._buckets.length - 1)

    cdef inline Bucket* _bucket(self, Py_ssize_t position) noexcept:
        return <Bucket*>self._buckets.items + position

    cdef inline uint32_t* _number(self, Index index) noexcept:
        return &(<Member*>self._members.node(index)).places[self._which]

    cdef inline bint _is_current(self, Place place, Bucket* bucket) noexcept:
        cdef Member* member = <Member*>self._members.node(place.index)
        return member.places[self._which] == bucket.number and member.node.mark == place.serial

    cdef Bucket* _open_bucket(self, double rank) except NULL:
        cdef Py_ssize_t half, after = 0, left = self._buckets.length
        cdef double* ranks = <double*>self._ranks.items
        cdef Bucket* bucket
        while left > 1:  # A binary search whose steps need no branch.
            half = left // 2
            after += half * (ranks[after + half - 1] <= rank)
            left -= half
        after += left and ranks[after] <= rank
        if after and ranks[after - 1] == rank:
            bucket = self._bucket(after - 1)
            if bucket.takes_newcomers and bucket.end - bucket.start < MAX_BUCKET:
                return bucket
            bucket.takes_newcomers = False
        self._made += 1
        self._made += not self._made  # It has wrapped round, and 0 is no bucket's number.
        (<double*>self._ranks.insert(after))[0] = rank
        bucket = <Bucket*>self._buckets.insert(after)
        bucket[0] = Bucket(NULL, self._made, 0, 0, 0, True)
        return bucket

    cdef inline bint _give_up_outdated_start(self, Bucket* bucket) noexcept:
        """False if no place is left."""
        while bucket.start < bucket.end:
            if self._is_current(bucket.places[bucket.start], bucket):
                return True
            bucket.start += 1
        return False

    cdef void _drop(self, Py_ssize_t position) noexcept:
        free(self._bucket(position).places)
        self._buckets.delete(position)
        self._ranks.delete(position)

    cdef void _clean(self) noexcept:
        cdef Py_ssize_t position, places = 0, left = CLEANING_PACE * CLEAN_EVERY
        cdef Bucket* bucket
        self._until_cleaning = CLEAN_EVERY
        if self._to_clean < 0:
            for position in range(self._buckets.length):
                places += self._bucket(position).end - self._bucket(position).start
            if places < 2 * self._kept + MAX_BUCKET:
                self._until_cleaning += self._buckets.length
                return
            self._to_clean, self._kept = self._buckets.length - 1, 0
        position = min(self._to_clean, self._buckets.length - 1)
        while position >= 0 and left > 0:
            bucket = self._bucket(position)
            left -= bucket.end - bucket.start
            self._keep_current_places(bucket)
            self._kept += bucket.end
            if not bucket.end:
                self._drop(position)
            position -= 1
        self._to_clean = position

    cdef void _keep_current_places(self, Bucket* bucket) noexcept:
        """A member that has come back to this bucket keeps only the first of its places."""
        cdef int place, kept = 0
        for place in range(bucket.start, bucket.end):
            if self._is_current(bucket.places[place], bucket):
                self._number(bucket.places[place].index)[0] = 0
                bucket.places[kept] = bucket.places[place]
                kept += 1
        for place in range(kept):
            self._number(bucket.places[place].index)[0] = bucket.number
        bucket.start, bucket.end = 0, kept
        if kept and 2 * kept < bucket.allocated:
            _reallocate(bucket, kept)  # If that fails, it keeps what it has.


cdef int _make_space_in(Bucket* bucket) except -1:
    cdef int length = bucket.end - bucket.start
    if bucket.start:
        memmove(bucket.places, bucket.places + bucket.start, length * sizeof(Place))
        bucket.start, bucket.end = 0, length
    if not _reallocate(bucket, min(2 * length + 4, MAX_BUCKET)):
        raise MemoryError
    return 0


cdef bint _reallocate(Bucket* bucket, int places) noexcept:
    cdef Place* moved = <Place*>realloc(bucket.places, places * sizeof(Place))
    if moved != NULL:
        bucket.places, bucket.allocated = moved, places
    return moved != NULL
