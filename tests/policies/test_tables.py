"""The tables against plain models, and their bounds."""

import random
import sys
from collections import OrderedDict

import pytest

from policies.tables.buckets import BucketQueue, Member
from policies.tables.ordered import ShardedOrdered
from policies.tables.pool import Pool, Ranked
from policies.tables.sharded import Sharded


@pytest.mark.parametrize("seed", range(3))
def test_the_pool_gives_the_lowest_rank_and_stays_small(seed):
    rng, pool, model = random.Random(seed), Pool(), {}
    for _ in range(20_000):
        if len(model) > 40:
            pool.remove(model.pop(rng.choice(list(model))))
        elif model and rng.random() < 0.01:
            assert pool.pop() is model.pop(min(model))
        else:
            model[rank := rng.random()] = Ranked(0, 0, size=1)
            pool.put(model[rank], rank)
        assert len(pool._heap) + len(pool._retired) < 800


@pytest.mark.parametrize("ranks", [1, 30, 10**6])
def test_the_bucket_queue_gives_the_lowest_ranks_and_stays_small(ranks):
    rng, queue, model = random.Random(1), BucketQueue(), {}
    members = [Member(0) for _ in range(200)]
    for _ in range(30_000):
        member, draw = rng.choice(members), rng.random()
        if draw < 0.2:
            member.place = 0
            model.pop(member, None)
        elif draw < 0.21 and (first := queue.first()) is not None:
            assert model[first] == min(model.values()) == next(queue.in_order())[0]
            lowest = sorted(model.values())
            taken = [model.pop(each) for each in queue.take(3)]
            assert taken and taken == lowest[: len(taken)]
        else:
            model[member] = rng.randrange(ranks)
            queue.put(member, model[member])
    assert sum(map(len, queue._buckets)) < 2500


def test_the_sharded_ordered_table_is_an_ordered_dict():
    rng, ours, theirs = random.Random(1), ShardedOrdered(), OrderedDict()
    for step in range(60_000):
        key, draw = rng.randrange(3000), rng.random()
        if draw < 0.55:
            ours[key] = theirs[key] = step
        elif draw < 0.9:
            assert ours.pop(key, -1) == theirs.pop(key, -1)
        elif theirs:
            assert next(iter(ours)) == next(iter(theirs))
            assert ours.popitem(False) == theirs.popitem(False)
        assert (len(ours), key in ours) == (len(theirs), key in theirs)


def test_turnover_does_not_swell_a_sharded_table():
    table, size = Sharded(), 60_000
    for key in range(size):
        table[key] = key
    when_full = sum(map(sys.getsizeof, table.shards))
    for key in range(size, 3 * size):
        table[key] = table.pop(key - size)
    assert sum(map(sys.getsizeof, table.shards)) < 1.1 * when_full
    assert dict(table) == {key: key % size for key in range(2 * size, 3 * size)}
