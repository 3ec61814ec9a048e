"""The policies by name. A new one is a file and a line here; the contract tests pick it up."""

from collections.abc import Sequence
from dataclasses import replace
from random import Random

from policies import kernels
from policies.belady import Belady
from policies.cache import Cache
from policies.capacity import Capacity
from policies.errors import InputError
from policies.guard import Guard
from policies.heuristics.fifo import Fifo
from policies.heuristics.gdsf import Gdsf
from policies.heuristics.lru import Lru
from policies.heuristics.s3fifo import S3Fifo
from policies.heuristics.sieve import Sieve
from policies.keys import Key
from policies.paper.adaptive_query import AdaptiveQuery
from policies.paper.blind_oracle import BlindOracle
from policies.paper.marking import RandomMarker
from policies.paper.naive_query import NaiveQuery
from policies.paper.predictive_markers import LvMarker, RohatgiMarker
from policies.paper.robust_oracle import RobustOracle
from policies.policy import Policy, PolicyContext
from policies.pooled.pooled_query import PooledQuery
from policies.spec import Spec, parse_spec
from policies.tables.ordered import ShardedOrdered
from policies.tables.sharded import Sharded

DEFAULT_POLICY = "adaptive-query"
DEFAULT_BUDGET = 8
DEFAULT_SEED = 1
MAX_BUDGET = 65_536
LIBCACHESIM = "libcachesim"
"""The name under which the simulator offers that library's policies."""

POLICIES: dict[str, type[Policy]] = {
    "adaptive-query": AdaptiveQuery,
    "naive-query": NaiveQuery,
    "random-marker": RandomMarker,
    "lv-marker": LvMarker,
    "rohatgi-marker": RohatgiMarker,
    "blind-oracle": BlindOracle,
    "robust-oracle": RobustOracle,
    "guard": Guard,
    "pooled-query": PooledQuery,
    "lru": Lru,
    "fifo": Fifo,
    "sieve": Sieve,
    "s3fifo": S3Fifo,
    "gdsf": Gdsf,
    "belady": Belady,
}

COMPILED = frozenset({PooledQuery, Lru, Fifo, Sieve, S3Fifo, Gdsf})
"""Each has a compiled twin of the same name. A subclass of one runs in Python."""

PolicySpec = Spec[type[Policy]]


def parse_policy(text: str) -> PolicySpec:
    if text.strip().partition(":")[0] == LIBCACHESIM:
        raise InputError(f"policy {text} runs in `parsicache simulate` only")
    return parse_spec(text, "policy", POLICIES, Policy)


def default_policy(capacity: Capacity) -> PolicySpec:
    """The paper's policy in the paper's setting; in bytes, the one that is best with sizes."""
    return parse_policy("pooled-query" if capacity.in_bytes else DEFAULT_POLICY)


def build_cache(
    spec: PolicySpec,
    capacity: Capacity,
    budget: int = 0,
    seed: int = DEFAULT_SEED,
    future: Sequence[Key] | None = None,
    live_limit: int | None = None,
    only_counts: bool = False,
) -> Cache:
    """Every driver builds its policy and loop here, so one seed means one sequence of draws.

    A live cache gives the most keys that it may hold, and gets tables that never stall it. With
    `only_counts`, nobody will ask the policy about its phases and chains.
    """
    if not 0 <= budget <= MAX_BUDGET:
        raise InputError(f"budget must be between 0 and {MAX_BUDGET}, not {budget}")
    if spec.factory.offline and future is None:
        raise InputError(f"policy {spec.text} needs the future, so it runs in the simulator only")
    rng = Random(f"policy {seed}")
    context = PolicyContext(capacity, budget, rng, future if spec.factory.offline else None)
    if live_limit is not None:
        context = replace(
            context, max_keys=live_limit, new_table=Sharded, new_ordered_table=ShardedOrdered
        )
    has_twin = spec.factory in COMPILED or (only_counts and spec.factory is RandomMarker)
    if has_twin and kernels.in_use():
        from policies.compiled import caches

        twin = getattr(caches, spec.factory.__name__)
        return caches.CompiledCache(twin(context, **spec.parameters))
    return Cache(spec.factory(context, **spec.parameters))
