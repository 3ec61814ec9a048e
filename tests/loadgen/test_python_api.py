"""Traces as sequences, trained predictors, and `parsicache.Cache`."""

import random
import threading
from collections import Counter
from functools import partial

import cachetools
import pytest

import parsicache
from parsicache import Cache, InputError, Predictor, Trace
from policies.registry import POLICIES
from tests.support.models import Model

KEYS = random.Random(1).choices(range(60), [1 / n for n in range(1, 61)], k=700)
SIZES = {str(key): 5 + key * key % 90 for key in KEYS}


class Trained(Predictor):
    def __init__(self, context, counts):
        super().__init__(context)
        self.counts = counts

    def observe(self, key, size, now):
        pass

    def predict(self, keys, now):
        return [1 / (1 + self.counts[key]) for key in keys]


def test_a_trace_is_a_sequence_of_requests_and_a_slice_is_a_trace():
    trace = Trace.of("abcab", {"a": 1, "b": 2, "c": 3}, "t", times=[10, 11, 12.5, 13, 14])
    assert [(r.text, r.size, r.time) for r in trace[1:4]] == [
        ("b", 2, 11),
        ("c", 3, 12.5),
        ("a", 1, 13),
    ]
    assert trace[-1] == trace[3:][1] == (trace[1].key, 2, "/objects/b?size=2", 14, "b")
    assert (trace[::2].name, len(trace[::2]), trace[3:].capacity("100%").amount) == ("t[::2]", 3, 3)
    assert Trace.of("a")[0][1:4] == (1024, "/objects/a", None)
    with pytest.raises(IndexError):
        trace[5]
    with pytest.raises(InputError, match=r"t\[5:\] has no requests"):
        trace[5:]
    with pytest.raises(InputError, match="a time in seconds for each"):
        Trace.of("ab", times=[1, float("nan")])


def test_a_predictor_trained_on_one_part_is_simulated_on_the_rest():
    trace = Trace.of(KEYS)
    counts = Counter(request.key for request in trace[:350])
    run = partial(parsicache.simulate, trace[350:], capacity=10, policy="blind-oracle")
    trained = run(predictor=lambda context: Trained(context, counts))
    assert trained.misses < 0.9 * run(policy="lru").misses
    by_partial = run(predictor=partial(Trained, counts=counts))
    assert (by_partial.misses, by_partial.predictor) == (trained.misses, "Trained")
    with pytest.raises(InputError, match="it cannot be a Trained"):
        run(predictor=Trained(None, counts))
    with pytest.raises(InputError, match="gave a NoneType"):
        run(predictor=lambda context: None)
    with pytest.raises(RuntimeError, match="no weights"):
        run(predictor=partial(Model, fault="raises"))


@pytest.mark.parametrize("predictor", [None, "noisy", Model])
@pytest.mark.parametrize("sizes", [None, SIZES], ids=["objects", "bytes"])
@pytest.mark.parametrize("policy", POLICIES)
def test_a_cached_function_misses_exactly_as_simulated(policy, sizes, predictor):
    trace, capacity = Trace.of(KEYS, sizes), "600B" if sizes else 12
    options = {"policy": policy, "predictor": predictor, "budget": 3, "seed": 4}
    cache, calls = Cache(capacity, getsizeof=sizes and len, future=trace, **options), []

    @cachetools.cached(cache, lock=threading.Lock() if sizes else None, info=True)
    def load(key):
        calls.append(key)
        return b"x" * SIZES[str(key)]

    assert all(len(load(key)) == SIZES[str(key)] for key in KEYS)
    result = parsicache.simulate(trace, capacity=capacity, **options)
    assert len(calls) == load.cache_info().misses == cache.misses == result.misses
    assert (cache.queries, cache.evictions) == (result.queries, result.evictions)
    load.cache_clear()
    assert not cache


@pytest.mark.parametrize("seed", range(6))
def test_it_is_a_mapping_that_keeps_its_capacity_whatever_is_done_to_it(seed):
    rng, latest = random.Random(seed), {}
    cache = Cache("100B", policy=rng.choice(["pooled-query", "adaptive-query"]), getsizeof=len)
    for _ in range(1500):
        key = rng.choice([number := rng.randrange(8), str(number), (number,)])
        if rng.random() < 0.6:
            cache[key] = latest[key] = rng.choice("ab") * rng.choice([0, 5, 30, 101])
        elif rng.random() < 0.5:
            assert cache.pop(key, None) in (None, latest.get(key)) and key not in cache
        else:
            assert cache.get(key) in (None, latest.get(key))
        requests = cache.hits + cache.misses
        assert cache.items() <= latest.items() and sum(map(len, cache.values())) <= 100
        assert len(list(cache)) == len(cache) and cache.hits + cache.misses == requests


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"capacity": "1MiB"}, "give getsizeof"),
        ({"capacity": 5, "policy": "belady"}, "needs the trace as `future`"),
        ({"capacity": 5, "predictor": "perfect"}, "needs the trace as `future`"),
        ({"capacity": 0}, "capacity"),
    ],
)
def test_a_cache_that_makes_no_sense_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Cache(**options)


@pytest.mark.parametrize("spelling", ["text", "name", "key"])
def test_a_clairvoyant_cache_follows_its_future_however_keys_are_spelled(spelling):
    trace, options = Trace.of(KEYS, SIZES), {"policy": "blind-oracle", "predictor": "perfect"}
    cache = Cache(12, future=trace, **options)
    with pytest.raises(InputError, match="request 1 is for 'other'"):
        cache["other"] = 1
    for request in trace:
        cache.setdefault(getattr(request, spelling), 1)
    assert cache.misses == parsicache.simulate(trace, capacity=12, **options).misses
    with pytest.raises(InputError, match="`future` has only"):
        cache["other"] = 1


def test_what_is_no_trace_is_refused():
    with pytest.raises(InputError, match="load_trace"):
        parsicache.simulate("synthetic", capacity=5)
