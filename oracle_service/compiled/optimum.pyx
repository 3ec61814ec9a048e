"""The twins of `oracle_service/optimum.py`, and of `LiveBound` in `policies/bound.py`."""

include "tables.pxi"
include "numbers.pxi"

from libc.math cimport log2, pow

cdef extern from *:
    ctypedef unsigned long long Cost "unsigned __int128"  # A size times a time.

cdef enum:
    BUCKETS_AN_OCTAVE = 16
    BUCKETS = BUCKETS_AN_OCTAVE * 128
    TOLERATED_TAKEN = 1024


@cython.final
cdef class LiveBound:
    cdef Cost _capacity, _spent
    cdef Cost[BUCKETS] _costs
    cdef int64_t[BUCKETS] _counts
    cdef int64_t _requests, _bought
    cdef int _edge, _last_used

    def __cinit__(self, uint64_t capacity):
        self._capacity = capacity

    cdef void access(self, int64_t size, int64_t gap) noexcept:
        self._requests += 1
        if not gap:
            return
        cdef Cost cost = <Cost>size * <Cost>gap  # From 1 to 2^126, so it has a bucket.
        cdef int bucket = <int>(log2(<double>cost) * BUCKETS_AN_OCTAVE)
        self._counts[bucket] += 1
        self._costs[bucket] += cost
        if bucket < self._edge:
            self._bought += 1
            self._spent += cost
        elif bucket > self._last_used:
            self._last_used = bucket

    def misses(self):
        cdef Cost budget = self._capacity * <Cost>self._requests
        while self._spent > budget:
            self._edge -= 1
            self._bought -= self._counts[self._edge]
            self._spent -= self._costs[self._edge]
        while self._edge < self._last_used and self._spent + self._costs[self._edge] <= budget:
            self._bought += self._counts[self._edge]
            self._spent += self._costs[self._edge]
            self._edge += 1
        cdef double price = pow(2, <double>self._edge / BUCKETS_AN_OCTAVE)
        cdef double affordable = <double>(budget - self._spent) / price
        cdef int64_t in_part = <int64_t>min(<double>self._counts[self._edge], affordable)
        return self._requests - self._bought - in_part


cdef struct Track:
    int64_t end  # The last instant for which it is taken.
    int64_t room  # 0 once all of it has been taken again.
    Py_ssize_t earlier  # If so, a place before which to look on. None in between has room.


@cython.final
cdef class Tracks:
    """Room, by the instant since which it is free. Ends only ever come in rising order.

    So the tracks are a sorted array, in which those without room stay until they are the majority.
    Place 0 always holds the room that has been free from the start.
    """

    cdef Py_ssize_t count  # Of those with room.
    cdef Vector _tracks
    cdef Py_ssize_t _first  # None between place 0 and this one has room.

    def __cinit__(self):
        self._tracks, self._first = Vector(sizeof(Track)), 1
        (<Track*>self._tracks.append())[0] = Track(0, 0, 0)

    cdef inline Track* at(self, Py_ssize_t place) noexcept:
        return <Track*>self._tracks.items + place

    cdef void add_room(self, Track* track, int64_t room) noexcept:
        """`room` may be negative."""
        self.count += (track.room + room > 0) - (track.room > 0)
        track.room += room

    cdef int append(self, int64_t end, int64_t room) except -1:
        if self._tracks.length > 2 * self.count + TOLERATED_TAKEN:
            self._compact()
        cdef Py_ssize_t place = self._tracks.length
        (<Track*>self._tracks.append())[0] = Track(end, room, place - 1)
        self.count += 1
        return 0

    cdef int64_t take(self, int64_t since, int64_t needed) noexcept:
        """From those that have been free since then, the latest first. Returns what is lacking."""
        cdef Py_ssize_t half, length = self._tracks.length
        # Ends are distinct whole numbers, so a recent one is near the array's end.
        cdef Py_ssize_t place = max(0, length - 1 - max(0, self.at(length - 1).end - since))
        cdef Py_ssize_t left = length - place
        cdef int64_t taken
        while left > 1:
            half = left // 2
            prefetch(self.at(place + half // 2))
            prefetch(self.at(place + half + half // 2))
            place += half * (self.at(place + half).end <= since)
            left -= half
        while needed:
            place = self._with_room_up_to(place)
            taken = min(needed, self.at(place).room)
            if not taken:
                break
            self.add_room(self.at(place), -taken)
            needed -= taken
        return needed

    cdef Track* earliest(self) noexcept:
        """Some track must have room."""
        if self.at(0).room:
            return self.at(0)
        while not self.at(self._first).room:
            self._first += 1
        return self.at(self._first)

    cdef Py_ssize_t _with_room_up_to(self, Py_ssize_t place) noexcept:
        """Or 0. It shortens the way for the next search, as union-find does."""
        cdef Track* track
        while place and not self.at(place).room:
            track = self.at(place)
            if not self.at(track.earlier).room:
                track.earlier = self.at(track.earlier).earlier
            place = track.earlier
        return place

    cdef void _compact(self) noexcept:
        cdef Py_ssize_t place, kept = 1
        for place in range(1, self._tracks.length):
            if self.at(place).room:
                self.at(kept)[0] = Track(self.at(place).end, self.at(place).room, kept - 1)
                kept += 1
        self._tracks.length, self._first = kept, 1


@cython.final
cdef class LiveOptimum:
    cdef readonly bint exact
    cdef int64_t _capacity, _window, _now, _first_weight, _withheld, _gap
    cdef Table _last_seen
    cdef Queue _by_recency
    cdef Tracks _tracks

    def __cinit__(self, capacity, int64_t window):
        if window < 1:
            raise ValueError("the window must hold a key")
        self.exact, self._window = True, window
        self._capacity = self._withheld = as_size(capacity)
        self._last_seen, self._tracks = Table(sizeof(QueuedNode)), Tracks()

    def play(self, keys, weights, LiveBound bound not None):
        cdef Batch batch = Batch(keys, weights)
        cdef Py_ssize_t place, misses = 0
        cdef int64_t weight
        for place in range(batch.length):
            batch.prefetch_after(place, self._last_seen)
            weight = max(1, batch.size(place))
            misses += not self._access(batch.key(place), weight)
            bound.access(weight, self._gap)
        return misses

    cdef bint _access(self, Key key, int64_t weight) except -1:
        self._gap = 0
        if weight > self._capacity:
            self.exact = False
            return False
        if weight != self._first_weight:
            self._note_weight(weight)
        self._now += 1
        cdef Index index = self._last_seen.find(key)
        if not index:
            self._last_seen.push(&self._by_recency, self._last_seen.add(key, self._now))
            self._forget()
            return False
        cdef int64_t previous = self._last_seen.node(index).value
        self._last_seen.node(index).value = self._now
        self._last_seen.move_to_end(&self._by_recency, index)
        self._gap = self._now - previous
        return self._gap == 1 or self._hold(previous, self._now - 1, weight)

    cdef void _note_weight(self, int64_t weight) noexcept:
        cdef int64_t room = self._withheld
        if self._first_weight:
            self.exact = False
        else:
            self._first_weight, room = weight, (self._capacity // weight - 1) * weight
        self._tracks.add_room(self._tracks.at(0), room)
        self._withheld -= room

    cdef bint _hold(self, int64_t since, int64_t until, int64_t weight) except -1:
        cdef int64_t room, lacking = self._tracks.take(since, weight)
        if lacking < weight:
            self._tracks.append(until, weight - lacking)
            if self._tracks.count > self._window:
                room = self._tracks.earliest().room
                self._tracks.add_room(self._tracks.earliest(), -room)
                self._tracks.add_room(self._tracks.earliest(), room)
                self.exact = False
        return not lacking

    cdef void _forget(self) noexcept:
        cdef int64_t seen
        if self._last_seen.count > self._window:
            seen = self._last_seen.pop(&self._by_recency, self._by_recency.oldest)
            if self._tracks.count and self._tracks.earliest().end <= seen:
                self.exact = False
