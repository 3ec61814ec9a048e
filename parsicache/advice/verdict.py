"""Which capacity, policy and lines of configuration suit a log."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from loadgen.simulation.parallel import perform_all
from loadgen.simulation.simulator import Setup
from loadgen.simulation.sweep import Progress
from loadgen.traces.trace import Trace
from parsicache.advice.answers import FOREVER
from parsicache.advice.model import Model, Outcome
from parsicache.advice.plan import log_of, plan_of
from parsicache.advice.proposals import Proposal, proposals, together
from parsicache.config.assembly import Settings
from policies.capacity import Capacity
from policies.errors import InputError
from policies.registry import DEFAULT_BUDGET, PolicySpec, parse_policy

HEURISTICS = ("lru", "gdsf", "s3fifo", "sieve")
SMALLER_BUDGETS = (2, 4)
WORTHWHILE = 0.02
"""The share of a policy's own misses that an oracle must save to be worth its processor time."""
AS_GOOD = 0.005
LITTLE_USE = 0.005
"""More capacity is of little use once no amount of it would add more to the hit ratio."""
LEAST_GAIN = 0.001
STEPS = 9
EFFORT = 4
"""What a request costs here, in requests of the simulator."""
LIFETIMES = (60, 3600, 86_400)
QUICK = 50_000
"""Up to so many requests, even a policy with an oracle is quick enough to try each proposal."""


@dataclass(frozen=True)
class Question:
    trace: Trace
    settings: Settings
    has_file: bool
    capacity: Capacity | None
    policy: PolicySpec | None
    seed: int


@dataclass
class Verdict:
    model: Model
    capacity: Capacity
    enough: Capacity
    """The capacity past which more is of little use."""
    curves: dict[str, list[Outcome]]
    tried: list[Outcome]
    """At `capacity`. The first is LRU."""
    advised: Outcome
    expected: Outcome
    """With the policy that was given, or else the advised one."""
    gains: list[tuple[Proposal, float]] = field(default_factory=list)
    all_safe: tuple[Proposal, float] | None = None
    by_lifetime: dict[int, float] = field(default_factory=dict)
    """The hit ratio if the lifetimes that the log does not give were so many seconds."""


def advise(question: Question, jobs: int | None, progress: Progress) -> Verdict:
    if question.policy is not None and question.policy.factory.offline:
        raise InputError(f"policy {question.policy.text} needs the future, so no proxy can run it")
    progress("applying the rules", 0, 0)
    model = _model(question, question.settings)

    def each(label: str, perform: Callable[[Any, Any], Any], work: Sequence[Any]) -> list[Any]:
        found, shared, effort = {}, (question, model), EFFORT * model.requests * len(work)
        for place, outcome in perform_all(perform, shared, work, effort, jobs):
            found[place] = outcome
            progress(label, len(found), len(work))
        return [found[place] for place in range(len(work))]

    def setup(policy: str | PolicySpec, capacity: Capacity, budget: int = DEFAULT_BUDGET) -> Setup:
        spec = parse_policy(policy) if isinstance(policy, str) else policy
        return Setup.of(spec, capacity, question.seed, None, budget)

    ladder = _ladder(model, question.capacity)
    steps = each(
        "trying capacities", _outcome, [setup(p, c) for p in HEURISTICS[:2] for c in ladder]
    )
    curves = {"lru": steps[: len(ladder)], "gdsf": steps[len(ladder) :]}
    most = model.outcome(None).hit_ratio
    best = [max(pair, key=lambda o: o.hit_ratio) for pair in zip(*curves.values(), strict=True)]
    enough = next(c for c, o in zip(ladder, best, strict=True) if o.hit_ratio >= most - LITTLE_USE)

    capacity = question.capacity or enough
    contenders = [setup(name, capacity) for name in ("pooled-query", *HEURISTICS)]
    budget = question.settings.options["budget"]
    given = None if question.policy is None else setup(question.policy, capacity, budget)
    if given is not None and _name(given) not in map(_name, contenders):
        contenders.append(given)
    asking, *tried = each("trying policies", _outcome, contenders)
    advised = plain = min(tried[: len(HEURISTICS)], key=lambda outcome: outcome.missed)
    tried.append(asking)
    if _pays(asking, plain, model):
        budgets = [setup("pooled-query", capacity, b) for b in SMALLER_BUDGETS]
        tried += (cheaper := each("trying budgets", _outcome, budgets))
        margin = AS_GOOD * (asking.missed - model.requests + model.cacheable)
        advised = next(o for o in (*cheaper, asking) if o.missed <= asking.missed + margin)
    expected = next((o for o in tried if given and _name(o.setup) == _name(given)), advised)
    verdict = Verdict(model, capacity, enough, curves, tried, advised, expected)

    # What follows are differences, which a quicker policy shows as well.
    probe = expected if model.requests <= QUICK or not expected.queries else plain
    ideas = list(proposals(model, expected, question.settings))
    safe = [idea for idea in ideas if idea.safe]
    ideas += [together(safe)] * (len(safe) > 1)
    lifetimes = [each for each in LIFETIMES if _is_in_doubt(model, each)]
    ratios = each("trying settings", _changed, [(c, probe.setup) for c in (*ideas, *lifetimes)])
    gains = [ratio - probe.hit_ratio for ratio in ratios]
    worthwhile = [(i, gain) for i, gain in zip(ideas, gains, strict=False) if gain >= LEAST_GAIN]
    if worthwhile and len(safe) > 1 and worthwhile[-1][0] is ideas[-1]:
        verdict.all_safe = worthwhile.pop()
    verdict.gains = sorted(worthwhile, key=lambda pair: -pair[1])
    changes = zip(lifetimes, gains[len(ideas) :], strict=True)
    verdict.by_lifetime = {each: max(0, expected.hit_ratio + gain) for each, gain in changes}
    return verdict


def _model(question: Question, settings: Settings) -> Model:
    log = log_of(question.trace)
    config = settings.proxy_config(seed=0, capacity=question.capacity or Capacity(2**62, True))
    # Our own log, with its file, has each Host as it was sent, whether or not that made a key.
    hosts_apart = not (question.has_file and any(facts.result for facts in log.facts))
    return Model(log, *plan_of(log, config, hosts_apart))


def _outcome(shared: tuple[Question, Model], setup: Setup) -> Outcome:
    return shared[1].outcome(setup)


def _changed(shared: tuple[Question, Model], job: tuple[Proposal | int, Setup]) -> float:
    """The hit ratio with a proposal, or with a lifetime."""
    (question, model), (change, setup) = shared, job
    if isinstance(change, int):
        changed = Model(model.log, model.plan.expiring_within(change), model.unstored)
        return changed.outcome(setup).hit_ratio
    try:
        return _model(question, change.applied_to(question.settings)).outcome(setup).hit_ratio
    except InputError:  # Such as a route that could never match, after the file's own.
        return 0


def _ladder(model: Model, given: Capacity | None) -> list[Capacity]:
    """Powers of two, up to the first that holds everything."""
    in_bytes = model.log.has_sizes if given is None else given.in_bytes
    needed = model.footprint + model.distinct if in_bytes else model.distinct
    least = 20 if in_bytes and needed > 2**22 else 12 if in_bytes else 0
    top = max(least, math.ceil(math.log2(max(needed, 1))))
    return [Capacity(2**power, in_bytes) for power in range(max(least, top - STEPS), top + 1)]


def _pays(asking: Outcome, plain: Outcome, model: Model) -> bool:
    """A count of n misses varies by about √n from one day's log to the next."""
    own = max(0, plain.missed - model.requests + model.cacheable)
    noise = math.sqrt(own / model.share)
    return plain.missed - asking.missed > max(WORTHWHILE * own, noise)


def _is_in_doubt(model: Model, lifetime: int) -> bool:
    plan = model.plan
    assumed = (plan.lifetimes >= FOREVER) & ~plan.is_change
    return bool(assumed.any() and lifetime < plan.seconds.max())


def _name(setup: Setup | None) -> tuple[str, int | None]:
    assert setup is not None
    return setup.policy.text, setup.budget
