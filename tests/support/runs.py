import random
from functools import cache
from itertools import combinations

from loadgen.simulation.simulator import Setup, Simulation
from loadgen.traces.trace import Trace
from oracle_service.predictors.registry import parse_predictor
from parsicache import load_trace
from policies.capacity import Capacity
from policies.registry import parse_policy
from tests.support.needs import shared


def simulation(trace, policy, capacity, predictor="mean", budget=8, seed=1, **options):
    trace = trace if isinstance(trace, Trace) else Trace.of(trace)
    capacity = Capacity.parse(str(capacity))
    setup = Setup.of(parse_policy(policy), capacity, seed, parse_predictor(predictor), budget)
    return Simulation(trace, setup, **options)


def run(*arguments, **options):
    return simulation(*arguments, **options).run()


def skewed(seed, requests=2000, keys=120, sized=False):
    rng = random.Random(seed)
    names = rng.choices(range(keys), [1 / (rank + 3) for rank in range(keys)], k=requests)
    sizes = {str(name): rng.randint(1, 400) for name in range(keys)}
    return Trace.of(names, sizes if sized else None)


@cache
def real_trace(name):
    return load_trace(shared(f"traces/{name}.txt.xz"))


def brute_force_misses(keys, capacity):
    costs = {frozenset(): 0}
    for key in keys:
        following = {}
        for held, cost in costs.items():
            for kept in combinations(held - {key}, min(len(held - {key}), capacity - 1)):
                state = frozenset(kept) | {key}
                following[state] = min(following.get(state, len(keys)), cost + (key not in held))
        costs = following
    return min(costs.values())


class Future:
    """Bare keys as a predictor's trace. Its every column expects a key ten requests on."""

    def __init__(self, keys):
        self.keys = keys

    def column(self, name):
        return range(11, len(self.keys) + 11)
