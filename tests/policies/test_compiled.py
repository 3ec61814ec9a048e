"""Each compiled policy against its Python twin, call by call."""

import math
import random
from array import array

import pytest

from policies import kernels
from policies.cache import Cache
from policies.capacity import Capacity
from policies.heuristics.lru import Lru
from policies.registry import COMPILED, POLICIES, build_cache, parse_policy
from policies.spec import spec_of_class
from tests.support.twins import both_ways, needs_kernels

pytestmark = needs_kernels

NAMES = [name for name, policy in POLICIES.items() if policy in COMPILED]
NAMES += ["random-marker", "gdsf:save=bytes", "pooled-query:save=bytes"]
UNUSED_KEY = 2**63
ODD_WAITS = [math.nan, math.inf, -math.inf, -5, 0, -0.3, 1e29, -1e22, 2.0**62, 7]


class Twins:
    """Makes each call on both caches, which must answer alike."""

    def __init__(self, name, capacity, budget, seed, **options):
        spec = parse_policy(name)
        self.compiled, self.plain = both_ways(
            lambda: build_cache(spec, capacity, budget, seed, only_counts=True, **options)
        )
        assert type(self.plain) is Cache is not type(self.compiled)

    def __call__(self, method, *arguments):
        ours, theirs = (getattr(c, method)(*arguments) for c in (self.compiled, self.plain))
        assert ours == (list(theirs) if isinstance(theirs, tuple) else theirs)
        return ours

    def check(self):
        ours, theirs = (
            (dict(c.weights), c.free, c.evictions, c.declined, c.sizes_differ, c.policy.fallbacks)
            for c in (self.compiled, self.plain)
        )
        assert ours == theirs


def churn(twins, rng, keys, size_of, steps):
    """As a proxy would: fetches overlap, keys are purged, and answers are late or never come."""
    resident, pending, skew = twins.plain.weights, [], rng.choice([1, 2, 4])
    for step in range(steps):
        key, action = keys[int(len(keys) * rng.random() ** skew)], rng.random()
        if action < 0.02 and key in resident:
            twins("remove", key)
        elif 0.02 < action < 0.025 and resident:
            twins("evict_one", UNUSED_KEY + step)
        elif 0.025 < action < 0.028:
            twins("make_room", UNUSED_KEY + step, size_of(step, key))
        elif action < 0.4 and pending:
            key, asked = pending.pop(rng.randrange(len(pending)))
            waits = [
                rng.choice(ODD_WAITS) if rng.random() < 0.05 else rng.lognormvariate(4, 2)
                for _ in asked[: rng.choice([None, None, None, 1])]
            ]
            in_time = key not in resident and rng.random() < 0.8
            if key not in resident:
                twins("admit", key, size_of(step, key), asked, waits if in_time else [])
            if not in_time and rng.random() < 0.5:
                twins("hear_late", asked, waits)
        elif key in resident:
            twins("hit", key)
        elif len(pending) < 5:
            twins("has_room", size := size_of(step, key))
            pending.append((key, twins("ask", key, rng.choice([None, size])) or ()))
    twins.check()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("seed", range(12))
def test_twins_agree_over_mixed_sizes_removals_and_late_or_missing_answers(name, seed):
    rng = random.Random(seed)
    k, in_bytes = [1, 7, 60, 900][seed % 4], seed % 3 > 0
    capacity = Capacity(k * 300 if in_bytes else k, in_bytes)
    budget, limit = rng.choice([0, 1, 2, 8, 8, 40]), rng.choice([None, k // 2 + 1, 10 * k])
    equal_until = rng.choice([0, 0, 3000])

    def size_of(step, key):
        if step < equal_until:
            return 300
        return rng.choice([0, 2**40]) if rng.random() < 0.02 else int(1.03 ** (key % 250))

    twins = Twins(name, capacity, budget, seed, live_limit=limit)
    churn(twins, rng, [rng.getrandbits(64) for _ in range(4 * k + 5)], size_of, 12_000)
    assert twins.plain.evictions > 0


@pytest.mark.parametrize("name", NAMES)
def test_twins_agree_where_queues_are_long_and_an_eviction_gives_up_passing_over_keys(name):
    twins, rng = Twins(name, Capacity(30_000), 8, 1), random.Random(1)
    for keys in (range(30_000), *[range(6000)] * 2, range(30_000, 31_000), range(31_000, 0, -1)):
        twins("play", array("Q", keys), array("Q", [1] * len(keys)))
    churn(twins, rng, [10**6 + n for n in range(20_000)], lambda *_: 1, 20_000)


@pytest.mark.parametrize("name", NAMES)
def test_twins_agree_on_batches_in_which_sizes_change(name):
    twins, rng = Twins(name, Capacity(20_000, in_bytes=True), 0, 1), random.Random(1)
    for _ in range(20):
        keys = [int(rng.paretovariate(0.4)) % 2**64 for _ in range(rng.randrange(600))]
        sizes = [rng.choice([key % 900] * 30 + [0, 5, 2**64 - 1]) for key in keys]
        twins("play", array("Q", keys), array("Q", sizes))
    twins.check()


@pytest.mark.parametrize(
    ("method", "arguments", "error"),
    [
        ("hit", [5], KeyError),
        ("remove", [5], KeyError),
        ("evict_one", [5], KeyError),
        ("admit", [5, -1], ValueError),
        ("admit", [2**64, 1], OverflowError),
        ("admit", [5, 1, [5], ["soon"]], TypeError),
        ("play", [array("Q", [1, 2]), array("Q", [1])], ValueError),
        ("play", [array("I", [1, 2]), array("Q", [1])], ValueError),
        ("play", [array("d", [1]), array("Q", [1])], ValueError),
        ("play", [[1], [1]], TypeError),
    ],
)
@pytest.mark.parametrize("name", ["pooled-query", "s3fifo"])
def test_a_wrong_call_is_refused_and_the_cache_goes_on(name, method, arguments, error):
    cache = Twins(name, Capacity(2), 8, 1).compiled
    with pytest.raises(error):
        getattr(cache, method)(*arguments)
    assert cache.play(array("Q", [1, 2, 2, 3]), array("Q", [1] * 4)) == 3


def test_a_users_subclass_and_the_papers_policies_run_in_python(monkeypatch):
    class Mine(Lru):
        pass

    monkeypatch.setenv(kernels.SWITCH, "on")
    assert type(build_cache(spec_of_class(Mine, Lru), Capacity(1)).policy) is Mine
    for name in ("random-marker", "adaptive-query"):
        assert type(build_cache(parse_policy(name), Capacity(1)).policy) is POLICIES[name]
