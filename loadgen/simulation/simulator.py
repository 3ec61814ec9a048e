"""A trace through the capacity loop, with the predictor a function call away."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from loadgen.simulation.analysis import Analysis
from loadgen.simulation.conditions import PLAIN, Conditions, Flags
from loadgen.simulation.describing import Describing
from loadgen.traces.trace import DEFAULT_SIZE, Trace
from oracle_service.predictors.checked import CheckedModel
from oracle_service.predictors.predictor import Predictor
from oracle_service.predictors.registry import (
    PredictorSpec,
    build_predictor,
    default_predictor,
    is_built_in,
    show_history,
)
from policies.cache import Cache
from policies.capacity import Capacity
from policies.keys import Key
from policies.registry import PolicySpec, build_cache

CHECKPOINTS = 100

OnQuery = Callable[[int, Sequence[Key], Sequence[float]], None]


def checkpoint_step(requests: int) -> int:
    return -(-requests // CHECKPOINTS)


def timeline_of(missed: Flags) -> list[tuple[int, int]]:
    so_far, length, step = missed.cumsum(), len(missed), checkpoint_step(len(missed))
    return [(time, int(so_far[time - 1])) for time in (*range(step, length, step), length)]


@dataclass(frozen=True)
class Setup:
    """One run. `predictor` and `budget` are None where the policy has no use for them."""

    policy: PolicySpec
    capacity: Capacity
    seed: int
    predictor: PredictorSpec | None = None
    budget: int | None = None
    describes_requests: bool = False

    @classmethod
    def of(
        cls,
        policy: PolicySpec,
        capacity: Capacity,
        seed: int,
        predictor: PredictorSpec | None,
        budget: int,
        describes_requests: bool = False,
    ) -> "Setup":
        """A predictor that is not named follows the policy."""
        if not policy.factory.asks():
            return cls(policy, capacity, seed)
        predictor = predictor or default_predictor(policy.text)
        limit = budget if policy.factory.budgeted else None
        return cls(policy, capacity, seed, predictor, limit, describes_requests)

    @property
    def has_users_model(self) -> bool:
        return self.predictor is not None and not is_built_in(self.predictor)

    def check(self, trace: Trace) -> None:
        """Raise InputError if the combination makes no sense. A user's model is not built."""
        (replace(self, predictor=None) if self.has_users_model else self).build(trace.head(1))

    def build(self, trace: Trace) -> tuple[Cache, Predictor | None]:
        """Raises InputError if the combination makes no sense."""
        trace.check_sizes_for(self.capacity)
        cache = build_cache(self.policy, self.capacity, self.budget or 0, self.seed, trace.keys)
        if self.predictor is None:
            return cache, None
        return cache, build_predictor(self.predictor, self.capacity, self.seed, trace)


@dataclass(slots=True)
class Tally:
    misses: int = 0
    evictions: int = 0
    missed_bytes: int = 0
    keys_asked: int = 0
    oracle_calls: int = 0
    declined: int = 0
    analysis: Analysis | None = None
    expired: int = 0
    timeline: list[tuple[int, int]] = field(default_factory=list, compare=False)
    """Misses so far, at about `CHECKPOINTS` times."""

    @classmethod
    def of_misses(cls, trace: Trace, conditions: Conditions, absent: Flags) -> "Tally":
        """Count, after the warm-up, the requests whose key was `absent` or had expired."""
        expired = conditions.expired(trace, absent)[conditions.warm_up :]
        missed = absent[conditions.warm_up :] | expired
        codes = trace.codes[conditions.warm_up :][missed]
        return cls(
            misses=len(codes),
            missed_bytes=0 if trace.sizes is None else int(trace.sizes[codes].sum()),
            expired=int(expired.sum()),
            timeline=timeline_of(missed),
        )


class Simulation:
    def __init__(
        self,
        trace: Trace,
        setup: Setup,
        on_query: OnQuery | None = None,
        conditions: Conditions = PLAIN,
    ) -> None:
        self.cache, self.predictor = setup.build(trace)
        if self.predictor is not None and conditions.history is not None:
            show_history(self.predictor, conditions.history, setup.describes_requests)
        self._conditions, self._absent = conditions, bytearray(len(trace))
        self._model = self.predictor if isinstance(self.predictor, CheckedModel) else None
        if self._model is not None and setup.describes_requests:
            self.predictor = Describing(self._model, trace)
        self.tally = Tally()
        self._trace = trace
        self._on_query = on_query
        self._now = 0

    def counted(self) -> Tally:
        """Serve all requests, and count as the conditions say."""
        if not self._conditions.change_counts:
            return self.run()
        before, after = replace(self.run(self._conditions.warm_up)), self.run()
        return replace(
            Tally.of_misses(self._trace, self._conditions, np.frombuffer(self._absent, np.bool_)),
            evictions=after.evictions - before.evictions,
            keys_asked=after.keys_asked - before.keys_asked,
            oracle_calls=after.oracle_calls - before.oracle_calls,
            declined=after.declined - before.declined,
        )

    def run(self, until: int | None = None) -> Tally:
        """Serve the requests up to time `until`, or to the end. All count, and nothing expires."""
        length = len(self._trace)
        until, step = length if until is None else min(until, length), checkpoint_step(length)
        while keys := self._trace.keys[self._now : min(until, self._now + step)]:
            if self.predictor is None:
                self._run_unaided(keys)
            else:
                self._run_asking(keys, self.predictor)
            self._now += len(keys)
            self.tally.timeline.append((self._now, self.tally.misses))
        if self._model is not None and self._now == length:
            self._model.close()
        self.tally.evictions, self.tally.declined = self.cache.evictions, self.cache.declined
        return self.tally

    def _run_unaided(self, keys: list[Key]) -> None:
        resident, hit, admit = self.cache.weights, self.cache.hit, self.cache.admit
        size_of, absent, misses, missed_bytes = self._trace.size_of, self._absent, 0, 0
        for place, key in enumerate(keys, self._now):
            if key in resident:
                hit(key)
            else:
                size = size_of[key] if size_of else DEFAULT_SIZE
                absent[place] = True
                misses += 1
                missed_bytes += size
                admit(key, size)
        self.tally.misses += misses
        self.tally.missed_bytes += missed_bytes

    def _run_asking(self, keys: list[Key], predictor: Predictor) -> None:
        cache, tally, size_of = self.cache, self.tally, self._trace.size_of
        resident, hit, observe = cache.weights, cache.hit, predictor.observe
        for now, key in enumerate(keys, self._now + 1):
            size = size_of[key] if size_of else DEFAULT_SIZE
            if key in resident:
                hit(key)
            else:
                self._absent[now - 1] = True
                tally.misses += 1
                tally.missed_bytes += size
                asked = cache.ask(key)
                if asked is None:
                    asked = cache.ask(key, size)
                cache.admit(
                    key, size, asked or (), self._ask(predictor, asked, key, now) if asked else ()
                )
            observe(key, size, now)

    def _ask(
        self, predictor: Predictor, keys: Sequence[Key], incoming: Key, now: int
    ) -> Sequence[float]:
        predict = predictor.predict_with_newcomer if keys[0] == incoming else predictor.predict
        waits = predict(keys, now)
        self.tally.keys_asked += len(keys)
        self.tally.oracle_calls += 1
        if self._on_query is not None:
            self._on_query(now, keys, waits)
        return waits
