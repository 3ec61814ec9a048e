"""The twin of `oracle_service/predictors/learned/predictor.py`.

It draws the same random numbers, so the two differ only by rounding, and by what comes of that.
"""

cdef extern from "network.h":
    enum:
        FEATURES, SPANS, WEIGHTS, ROW, BLOCK, BATCH

    ctypedef struct Model:
        pass

    ctypedef struct Scaling:
        float[ROW] scale, shift

    ctypedef struct Step:
        float[BATCH][ROW] features
        float[BATCH] watched, returned
        float rate, averaging
        int last_seen_span

    ctypedef struct Network:
        void (*make_features)(const Scaling*, float*) noexcept
        void (*answer)(const Model*, const float*, int, float*) noexcept
        void (*learn)(Model*, Step*) noexcept

    ctypedef struct Answers:
        float[2] decays, weights, shares
        float prior, stretch
        float[2][BLOCK] counts
        float[3][BLOCK] waits
        float[BLOCK] ages, blended

    Network baseline_network
    Network widest_network() noexcept
    void count_request(float*, float) noexcept
    void blend_with_rates(Answers*) noexcept
    float exponential(float) noexcept

include "tables.pxi"
include "numbers.pxi"
include "history.pxi"
include "samples.pxi"

from libc.math cimport expm1, log, pow, sqrt

import numpy as np

from oracle_service.predictors import rate
from oracle_service.predictors.learned import blend, hazards, history
from oracle_service.predictors.learned import predictor as twin
from oracle_service.predictors.predictor import BatchObserving, Resumable

cdef int SAMPLES_A_QUERY = twin.SAMPLES_A_QUERY, MAX_ARRIVING = twin.MAX_ARRIVING
cdef int64_t QUIET = twin.QUIET, RECENT = twin.RECENT, SIZE_UP_EVERY = rate.SIZE_UP_EVERY
cdef uint64_t UNTRAINED_STEPS = twin.UNTRAINED_STEPS
cdef uint64_t EARLY_STEPS = twin.EARLY_STEPS, UNASKED_STEPS = twin.UNASKED_STEPS
cdef uint64_t SAMPLES_AN_EARLY_STEP = twin.SAMPLES_AN_EARLY_STEP
cdef uint64_t STEPS_A_SAMPLE = twin.STEPS_A_SAMPLE, MOST_SAMPLES_A_STEP = twin.MOST_SAMPLES_A_STEP
cdef uint64_t MOST_SAMPLES_A_FAR_STEP = twin.MOST_SAMPLES_A_FAR_STEP
cdef uint64_t STEPS_A_FAR_SAMPLE = twin.STEPS_A_FAR_SAMPLE
cdef double FIRST_RATE = hazards.FIRST_RATE, LAST_RATE = hazards.LAST_RATE
cdef double RATE_STEPS = hazards.RATE_STEPS, AVERAGING = hazards.AVERAGING
cdef double SEEN_SHARE = hazards.SEEN_SHARE
cdef int KEYS_A_TRIAL = blend.KEYS_A_TRIAL
assert KEYS_A_TRIAL == BLOCK, "a trial's keys are answered as one block"
cdef double[9] DISCOUNTS = history.DISCOUNTS

cdef Scaling SCALING
SCALING.scale = [scale for scale, _ in history.SCALING.values()] + [0]
SCALING.shift = [shift for _, shift in history.SCALING.values()] + [0]


cdef class Learner:
    cdef History _history
    cdef Samples _samples
    cdef Table _arriving
    cdef Vector _recent, _asked
    cdef Network _network
    cdef Model _model
    cdef Step _step
    cdef readonly object context
    cdef Answers _answers
    cdef object _uniforms, _blend
    cdef int _queries_to_trial
    cdef uint64_t _steps, _unlearned
    cdef int64_t _observed, _last_query, _turn, _last_size, _history_limit
    cdef double _bytes, _log_bytes, _log_of_last_size, _k
    cdef int _first_span
    cdef bint _looks_far

    def __cinit__(self, context, bint baseline_only=False):
        self.context, self._last_size = context, 1
        self._history, self._samples, self._arriving = History(), Samples(), Table(sizeof(Node))
        self._recent, self._asked = Vector(sizeof(Key)), Vector(sizeof(Key))
        self._network = baseline_network if baseline_only else widest_network()
        self._uniforms = np.zeros(BATCH)
        self._blend, self._queries_to_trial = blend.Blend(), 1
        self._answers.prior, self._answers.stretch = rate.PRIOR_REQUESTS, blend.RATE_STRETCH
        self._load(0, hazards.initial_values(context.rng))
        self._size_up()

    def __init__(self, context, baseline_only=False):
        pass

    @property
    def table_sizes(self):
        """The keys that have a history, and those that have a sample which waits."""
        return self._history.records.count, self._samples.waiting.count

    def observe(self, Key key, size, now):
        self._observe(key, as_size(size))

    def observe_batch(self, keys, sizes):
        cdef Batch batch = Batch(keys, sizes)
        cdef Py_ssize_t place
        for place in range(batch.length):
            batch.prefetch_after(place, self._history.records)
            self._observe(batch.key(place), batch.size(place))

    def predict(self, keys, now):
        return self._predict(keys, False)

    def predict_with_newcomer(self, keys, now):
        return self._predict(keys, True)

    def snapshot(self):
        values = np.frombuffer((<char*>&self._model)[:sizeof(Model)], np.float32)
        return hazards.encode_model(self._steps, values)

    def restore(self, state):
        steps, values = hazards.decode_model(state)
        self._load(steps, values)

    cdef int _load(self, uint64_t steps, values) except -1:
        cdef bytes content = values.astype(np.float32).tobytes()
        if len(content) != sizeof(Model):
            raise ValueError("the model is not of this network's size")
        memcpy(&self._model, <char*>content, sizeof(Model))
        self._steps = steps
        return 0

    cdef int _observe(self, Key key, int64_t size) except -1:
        self._observed += 1
        cdef int64_t now = self._observed
        cdef Record* record = self._history.observe(key, now, self._history_limit)
        self._samples.note_request(key, now)
        cdef Index expected = self._arriving.find(key)
        if expected:
            self._arriving.discard(expected)
            self._write_features(record, now + 1, self._samples.add(key, now + 1))
        if size != self._last_size:
            self._last_size, self._log_of_last_size = size, log(max(size, 1))
        self._bytes += size
        self._log_bytes += self._log_of_last_size
        if now % SIZE_UP_EVERY == 1:
            self._size_up()
        if self._steps < (EARLY_STEPS if self._last_query else UNASKED_STEPS):
            self._recent_key(now - 1)[0] = key
            if now - self._last_query > QUIET and now % 2:
                self._sample_recent(now + 1)
        return 0

    cdef list _predict(self, keys, bint has_newcomer):
        cdef Key key
        cdef Py_ssize_t start
        self._asked.length = 0
        for key in keys:
            (<Key*>self._asked.append())[0] = key
            self._history.records.prefetch_slot(key)
            self._samples.waiting.prefetch_slot(key)
        for start in range(min(self._asked.length, 2 * BLOCK)):
            self._history.records.prefetch_node((<Key*>self._asked.at(start))[0])
        self._last_query = self._observed + 1
        self._take_samples(has_newcomer)
        cdef double decay
        for start in range(2):
            decay = self._answers.decays[start] = self._history.decays[start]
            self._answers.weights[start] = decay / -expm1(-self._last_query * decay)
        self._queries_to_trial -= 1
        if self._queries_to_trial <= 0:
            self._add_trial(keys[has_newcomer:][:KEYS_A_TRIAL], has_newcomer)
        cdef list waits = []
        cdef Py_ssize_t place
        for start in range(0, self._asked.length, BLOCK):
            for place in range(self._answer_block(start, has_newcomer)):
                waits.append(self._answers.blended[place])
        return waits

    cdef int _add_trial(self, keys, bint has_newcomer) except -1:
        if not len(keys):
            return 0
        self._answer_block(has_newcomer, False)
        cdef list waits = self._answers.waits
        self._blend.add_trial(self._last_query, keys, waits, self._history.last_request)
        self._queries_to_trial, self._answers.shares = self._blend.spacing, self._blend.shares
        return 0

    cdef int _take_samples(self, bint has_newcomer) except -1:
        cdef int64_t turn, place, now = self._last_query, count = self._asked.length
        cdef int64_t stride = 3 if count % 3 else 1, taken = min(SAMPLES_A_QUERY, count)
        cdef Key key
        self._turn += 1
        for turn in range(self._turn, self._turn + taken):
            place = turn * stride % count
            key = (<Key*>self._asked.at(place))[0]
            if place or not has_newcomer:
                self._write_features(self._history.recall(key), now, self._samples.add(key, now))
            else:
                self._expect(key)
        return self._learn(taken, now)

    cdef int _answer_block(self, Py_ssize_t start, bint has_newcomer) except -1:
        """Fill `_answers` for the asked keys from `start` on, and give their number."""
        cdef float[BLOCK][ROW] rows
        cdef double[BLOCK] counts
        cdef Answers* answers = &self._answers
        cdef int64_t now = self._last_query
        cdef Py_ssize_t place, count = min(<Py_ssize_t>BLOCK, self._asked.length - start)
        cdef Key* keys = <Key*>self._asked.at(start)
        cdef Record* record
        memset(rows, 0, sizeof(rows))
        for place in range(count):
            if has_newcomer and start + place == 0:
                record = self._history.after_request(keys[place], now)
            else:
                record = self._history.recall(keys[place])
            counts[place], answers.ages[place] = record.count, now - record.queued.node.value
            answers.counts[0][place] = record.rate_counts[0]
            answers.counts[1][place] = record.rate_counts[1]
            self._write_features(record, now, rows[place])
        self._network.answer(&self._model, <float*>rows, self._first_span, answers.waits[0])
        for place in range(count):
            if self._steps < UNTRAINED_STEPS:
                answers.waits[0][place] = answers.ages[place] / counts[place]
            else:
                answers.waits[0][place] *= DISCOUNTS[<int>min(counts[place], 8.0)]
        blend_with_rates(answers)
        return count

    cdef inline void _write_features(self, Record* record, int64_t now, float* row) noexcept:
        write_raw_values(record, now, row)
        self._network.make_features(&SCALING, row)

    cdef int _expect(self, Key newcomer) except -1:
        if self._arriving.count >= MAX_ARRIVING:
            self._arriving = Table(sizeof(Node))
        if not self._arriving.find(newcomer):
            self._arriving.add(newcomer, 1)
        return 0

    cdef int _size_up(self) except -1:
        self._k, spread = rate.residents_and_spread(
            self.context.capacity, self._observed, self._bytes, self._log_bytes
        )
        self._looks_far, self._history_limit, self._first_span = twin.size_up(self._k, spread)
        self._blend.size_up(self._k, spread)
        self._answers.shares = self._blend.shares
        decay = rate.Decay(self._k, spread)
        self._history.decays[0], self._history.decays[1] = decay.fast, decay.slow
        return 0

    cdef Key* _recent_key(self, int64_t time) except NULL:
        while self._recent.length <= time % RECENT:
            (<Key*>self._recent.append())[0] = 0
        return <Key*>self._recent.at(time % RECENT)

    cdef int _sample_recent(self, int64_t now) except -1:
        cdef double draw = self.context.rng.random()
        cdef double among = min(<double>min(self._observed, RECENT), 2 * self._k)
        cdef Key key = self._recent_key(max(0, self._observed - 1 - <int64_t>(draw * among)))[0]
        self._write_features(self._history.recall(key), now, self._samples.add(key, now))
        return self._learn(1, now)

    cdef int _learn(self, uint64_t new_samples, int64_t now) except -1:
        cdef uint64_t due
        if self._steps < EARLY_STEPS:
            due = SAMPLES_AN_EARLY_STEP
        elif self._looks_far:
            due = min(MOST_SAMPLES_A_FAR_STEP, self._steps // STEPS_A_FAR_SAMPLE)
        else:
            due = min(MOST_SAMPLES_A_STEP, self._steps // STEPS_A_SAMPLE)
        self._unlearned += new_samples
        if self._unlearned >= due and self._samples.count >= BATCH // 2:
            self._unlearned = 0
            self._draw_batch(now)
            self._train()
        return 0

    cdef int _draw_batch(self, int64_t now) except -1:
        cdef Py_buffer uniforms
        self.context.rng.random(out=self._uniforms)
        PyObject_GetBuffer(self._uniforms, &uniforms, PyBUF_C_CONTIGUOUS)
        self._samples.draw(<double*>uniforms.buf, now, self._looks_far, &self._step)
        PyBuffer_Release(&uniforms)
        return 0

    cdef void _train(self) noexcept:
        self._steps = max(self._steps, self._steps + 1)  # A saved count may be at its limit.
        cdef double steps = self._steps
        cdef double learning_rate = LAST_RATE + (FIRST_RATE - LAST_RATE) / (1 + steps / RATE_STEPS)
        cdef int span = 0
        while span < SPANS and (32 << span) < self._observed * SEEN_SHARE:
            span += 1
        self._step.last_seen_span = span
        self._step.rate = learning_rate * sqrt(1 - pow(0.99, steps)) / (1 - pow(0.9, steps))
        self._step.averaging = max(AVERAGING, 2 / (steps + 1))
        self._network.learn(&self._model, &self._step)


class CompiledLearned(Learner, Resumable, BatchObserving):
    pass
