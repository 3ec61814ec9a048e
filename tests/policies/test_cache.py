import random
from collections import Counter

import pytest

from policies.cache import Cache
from policies.capacity import Capacity, format_size, parse_size
from policies.errors import InputError
from policies.heuristics.lru import Lru
from policies.policy import PolicyContext
from policies.registry import build_cache, parse_policy
from policies.spec import split_specs
from policies.tables.sampling import sample_prefix
from policies.tables.sharded import Sharded


def filled(policy, capacity=10, budget=3):
    cache = Cache(policy(PolicyContext(Capacity(capacity), budget, random.Random(1))))
    for key in range(capacity):
        assert cache.ask(key) is None
        cache.admit(key, 1)
    return cache


def test_the_loop_cuts_a_greedy_policy_to_its_budget():
    class Greedy(Lru):
        def candidates(self, incoming):
            return list(range(10))

    assert filled(Greedy).ask(99) == [0, 1, 2]


def test_a_victim_that_is_not_resident_is_named():
    class Wrong(Lru):
        def evict(self, incoming, answers):
            return 12345

    with pytest.raises(InputError, match=r"Wrong\.evict gave 12345"):
        filled(Wrong).admit(99, 1)


def test_sampling_is_uniform_and_without_replacement():
    rng = random.Random(1)
    draws = Counter(frozenset(sample_prefix("abcdeXY", 5, 2, rng)) for _ in range(10_000))
    assert len(draws) == 10
    assert all(len(pair) == 2 and 880 < count < 1120 for pair, count in draws.items())
    assert sorted(sample_prefix("abcX", 3, 8, rng)) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "capacity"),
    [
        ("500", Capacity(500)),
        ("256MiB", Capacity(2**28, True)),
        ("1.5 gb", Capacity(15 * 10**8, True)),
    ],
)
def test_capacities_are_counts_or_sizes(text, capacity):
    assert Capacity.parse(text) == capacity == Capacity.parse(str(capacity))


@pytest.mark.parametrize("text", ["0", "-3", "0MiB", "1.5", "", "5M", "lots", "9" * 25])
def test_other_capacities_are_refused(text):
    with pytest.raises(InputError, match="capacity"):
        Capacity.parse(text)


@pytest.mark.parametrize("size", [1, 1000, 1024, 123_456_789, 3 * 2**30])
def test_a_size_is_written_exactly(size):
    assert parse_size(format_size(size)) == size


def test_commas_separate_specs_but_not_their_parameters():
    assert split_specs("lru, a:x=1,y=2,b:z=3,m:C") == ["lru", "a:x=1,y=2", "b:z=3", "m:C"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lur", "did you mean lru"),
        ("lru:x=1", "has no parameter 'x'"),
        ("adaptive-query:fallback=maybe", "true or false"),
        ("adaptive-query:fallback", "write fallback=VALUE"),
        ("absent_module:Thing", "No module named"),
        ("json:JSONDecoder", "not a subclass"),
        ("policies.policy:Policy", "does not define evict"),
    ],
)
def test_a_wrong_policy_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        parse_policy(text)


def test_a_sharded_table_behaves_as_a_dict():
    rng, table, model = random.Random(1), Sharded(), {}
    for step in range(5000):
        key = rng.randrange(600)
        if rng.random() < 0.5:
            table[key] = model[key] = step
        else:
            assert table.pop(key, None) == model.pop(key, None)
        assert (len(table), key in table, table.get(key)) == (
            len(model),
            key in model,
            model.get(key),
        )
    assert dict(table) == model


def test_a_live_policy_decides_as_a_simulated_one_through_long_phases():
    caches = [
        build_cache(parse_policy("adaptive-query"), Capacity(5000), 2, live_limit=limit)
        for limit in (None, 9999)
    ]
    for key in range(16_000):
        victims = [cache.admit(key, 1, cache.ask(key) or (), [1, 2]) for cache in caches]
        assert victims[0] == victims[1]
    assert not caches[1].policy._spent_chains
