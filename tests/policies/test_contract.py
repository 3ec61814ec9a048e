"""What every registered policy must do, with the compiled kernels and without them."""

import math
import random

import pytest

from policies.capacity import Capacity
from policies.registry import POLICIES, build_cache, parse_policy
from tests.support.runs import run, simulation, skewed
from tests.support.twins import each_way

pytestmark = each_way

ONLINE = [name for name, policy in POLICIES.items() if not policy.offline]
BUDGETED = [name for name, policy in POLICIES.items() if policy.budgeted]


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize("capacity", ["1", "2", "30", "300B", "5000B"])
def test_capacity_holds_and_the_request_is_resident_unless_declined(name, capacity):
    trace = skewed(1, 800, sized=True)
    sim = simulation(trace, name, capacity)
    limit = sim.cache.capacity
    for now, key in enumerate(trace.keys, 1):
        declined = sim.cache.declined
        sim.run(now)
        assert sum(sim.cache.weights.values()) == limit.amount - sim.cache.free <= limit.amount
        fits = limit.weight(trace.size_of[key]) <= limit.amount
        assert (key in sim.cache.weights) == (fits and sim.cache.declined == declined)
    assert not sim.cache.declined or (limit.in_bytes and POLICIES[name].may_decline())
    assert sim.tally.evictions > 0


@pytest.mark.parametrize("name", BUDGETED)
@pytest.mark.parametrize("budget", [0, 1, 3])
def test_one_call_within_the_budget_for_a_miss_however_many_victims(name, budget):
    calls = []
    tally = run(
        skewed(2, sized=True),
        name,
        "4000B",
        budget=budget,
        on_query=lambda now, keys, waits: calls.append((now, len(keys))),
    )
    assert len({now for now, _ in calls}) == len(calls) == tally.oracle_calls <= tally.misses
    assert all(count <= budget for _, count in calls)


@pytest.mark.parametrize("name", POLICIES)
def test_a_seed_gives_one_result(name):
    assert run(skewed(3), name, 30, "noisy", seed=7) == run(skewed(3), name, 30, "noisy", seed=7)


@pytest.mark.parametrize("name", ONLINE)
@pytest.mark.parametrize(
    "capacity", [Capacity(1), Capacity(12), Capacity(60, in_bytes=True)], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_anything_may_happen_between_the_steps_and_answers_may_be_missing(name, capacity, seed):
    rng = random.Random(seed)
    cache = build_cache(parse_policy(name), capacity, 4, seed, live_limit=15)
    model, pending = set(), []
    for _ in range(3000):
        key, action = rng.randrange(40), rng.random()
        if action < 0.08 and model:
            gone = rng.choice(sorted(model))
            cache.remove(gone)
            model.remove(gone)
        elif action < 0.1 and model:  # As when the disk is full.
            (victim,) = cache.evict_one(1000 + cache.evictions)
            model.remove(victim)
        elif action < 0.5 and pending:
            key, asked = pending.pop(rng.randrange(len(pending)))
            if key not in model and rng.random() < 0.9:
                waits = [
                    rng.choice([math.nan, math.inf, -math.inf, -5, rng.random()]) for _ in asked
                ]
                in_time, declined = rng.random() < 0.5, cache.declined
                victims = cache.admit(key, rng.randint(0, 12), asked, waits if in_time else [])
                assert set(victims) <= model
                model = model - set(victims) | ({key} if cache.declined == declined else set())
                if not in_time:
                    cache.hear_late(asked, waits)
        elif key in model:
            cache.hit(key)
        elif len(pending) < 5:
            asked = cache.ask(key) or ()
            assert set(asked) <= model | {key}
            assert len(set(asked)) == len(asked)
            pending.append((key, asked))
        assert set(cache.weights) == model
        assert cache.free >= 0
        assert len(model) <= 15
