"""The tables against plain models, and their bounds."""

import random
from collections import OrderedDict

import pytest

from policies.tables.buckets import BucketQueue, Member
from policies.tables.ordered import ShardedOrdered
from policies.tables.pool import Pool


@pytest.mark.parametrize("seed", range(3))
def test_the_pool_gives_the_lowest_rank_and_stays_small(seed):
    rng, pool, model = random.Random(seed), Pool(), {}
    for _ in range(20_000):
        if len(model) > 40:
            pool.remove(member := rng.choice(list(model)))
            del model[member]
        elif model and rng.random() < 0.01:
            lowest = min(model, key=model.get)
            assert pool.pop()[2] is lowest
            del model[lowest]
        else:
            model[member := Member(0)] = rng.random()
            pool.put(member, model[member])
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
