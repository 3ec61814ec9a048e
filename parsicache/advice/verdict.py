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
from parsicache.advice.capacities import ladder, suffices, suffices_for_requests
from parsicache.advice.expiry import NO_GAIN, best_window, is_mostly_expiry, window_proposals
from parsicache.advice.gains import LEAST_GAIN, Finding, weigh
from parsicache.advice.model import Model, Outcome
from parsicache.advice.plan import log_of, plan_of
from parsicache.advice.proposals import Proposal, Proposer, more_room, together
from parsicache.advice.suggestions import Suggestion, suggestions
from parsicache.config.assembly import Settings
from policies.capacity import Capacity
from policies.errors import InputError
from policies.registry import DEFAULT_BUDGET, PolicySpec, parse_policy

HEURISTICS = ("lru", "gdsf", "s3fifo", "sieve")
SMALLER_BUDGETS = (2, 4)
WORTHWHILE = 0.02
"""The share of a policy's own misses that an oracle must save to be worth its processor time."""
AS_GOOD = 0.005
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
    """The capacity past which more is of little use, for requests and for bytes."""
    best_by_capacity: list[Outcome]
    """At each capacity, that of the `curves` with fewer misses."""
    curves: dict[str, list[Outcome]]
    tried: list[Outcome]
    """At `capacity`. The first is LRU."""
    advised: Outcome
    expected: Outcome
    """With the policy that was given, or else the advised one."""
    findings: list[Finding] = field(default_factory=list)
    all_safe: Finding | None = None
    serving_stale: Finding | None = None
    """The one among `findings` that saves waits, and no misses."""
    withheld: list[str] = field(default_factory=list)
    suggestions: list[Suggestion] = field(default_factory=list)
    by_lifetime: dict[int, float] = field(default_factory=dict)
    """The hit ratio if the lifetimes that the log does not give were so many seconds."""

    @property
    def enough_for_requests(self) -> Outcome:
        return next(o for o in self.best_by_capacity if suffices_for_requests(o, self.model))


@dataclass(frozen=True)
class _Trials:
    """Runs of the model, side by side in several processes if they are long."""

    question: Question
    model: Model
    jobs: int | None
    progress: Progress

    def each(
        self, label: str, perform: Callable[[Any, Any], Any], work: Sequence[Any]
    ) -> list[Any]:
        found, shared = {}, (self.question, self.model)
        effort = EFFORT * self.model.requests * len(work)
        for place, outcome in perform_all(perform, shared, work, effort, self.jobs):
            found[place] = outcome
            self.progress(label, len(found), len(work))
        return [found[place] for place in range(len(work))]

    def setup(
        self, policy: str | PolicySpec, capacity: Capacity, budget: int = DEFAULT_BUDGET
    ) -> Setup:
        spec = parse_policy(policy) if isinstance(policy, str) else policy
        return Setup.of(spec, capacity, self.question.seed, None, budget)

    def findings(self, proposals: Sequence[Proposal], before: Outcome) -> list[Finding]:
        return self.each("trying settings", _weighed, [(each, before) for each in proposals])


def advise(question: Question, jobs: int | None, progress: Progress) -> Verdict:
    if question.policy is not None and question.policy.factory.offline:
        raise InputError(f"policy {question.policy.text} needs the future, so no proxy can run it")
    progress("applying the rules", 0, 0)
    model = _model(question, question.settings)
    trials = _Trials(question, model, jobs, progress)
    in_bytes = model.log.has_sizes if question.capacity is None else question.capacity.in_bytes
    capacities = ladder(model, in_bytes)
    setups = [trials.setup(policy, each) for policy in HEURISTICS[:2] for each in capacities]
    steps = trials.each("trying capacities", _outcome, setups)
    curves = {"lru": steps[: len(capacities)], "gdsf": steps[len(capacities) :]}
    best = [_fewest_misses(pair) for pair in zip(*curves.values(), strict=True)]
    enough = next(each.capacity for each in best if suffices(each, model))
    capacity = question.capacity or enough
    tried, advised, expected = _policies(trials, capacity)
    verdict = Verdict(model, capacity, enough, best, curves, tried, advised, expected)

    # What follows are differences, which a quicker policy shows as well.
    is_quick = model.requests <= QUICK or not expected.queries
    probe = expected if is_quick else _fewest_misses(tried[: len(HEURISTICS)])
    _add_findings(verdict, trials, probe)
    _add_serving_stale(verdict, trials, probe)
    lifetimes = [each for each in LIFETIMES if _is_in_doubt(model, each)]
    ratios = trials.each("trying lifetimes", _expiring, [(s, probe.setup) for s in lifetimes])
    for lifetime, ratio in zip(lifetimes, ratios, strict=True):
        verdict.by_lifetime[lifetime] = max(0, expected.hit_ratio + ratio - probe.hit_ratio)
    return verdict


def _policies(trials: _Trials, capacity: Capacity) -> tuple[list[Outcome], Outcome, Outcome]:
    """A verdict's `tried`, `advised` and `expected`."""
    question, model = trials.question, trials.model
    contenders = [trials.setup(name, capacity) for name in ("pooled-query", *HEURISTICS)]
    budget = question.settings.options["budget"]
    given = None if question.policy is None else trials.setup(question.policy, capacity, budget)
    if given is not None and _name(given) not in map(_name, contenders):
        contenders.append(given)
    asking, *tried = trials.each("trying policies", _outcome, contenders)
    advised = plain = _fewest_misses(tried[: len(HEURISTICS)])
    tried.append(asking)
    if _pays(asking, plain, model):
        budgets = [trials.setup("pooled-query", capacity, b) for b in SMALLER_BUDGETS]
        tried += (cheaper := trials.each("trying budgets", _outcome, budgets))
        margin = AS_GOOD * (asking.missed - model.requests + model.cacheable)
        advised = next(o for o in (*cheaper, asking) if o.missed <= asking.missed + margin)
    expected = next((o for o in tried if given and _name(o.setup) == _name(given)), advised)
    return tried, advised, expected


def _add_findings(verdict: Verdict, trials: _Trials, probe: Outcome) -> None:
    proposer = Proposer(verdict.model, verdict.expected, trials.question.settings)
    alone = trials.findings(proposer.proposals, probe)
    found = [each for each in alone if each.is_worthwhile]
    if len(safe := [each.proposal for each in found if each.proposal.safe]) > 1:
        (all_safe,) = trials.findings([together("All of the safe ones together.", safe)], probe)
        verdict.all_safe = all_safe if all_safe.is_worthwhile else None
    found += _combined([each for each in alone if each.proposal.combines], trials, probe)
    if verdict.capacity.amount < verdict.enough.amount:
        curve = verdict.curves.get(_name(verdict.expected.setup)[0], verdict.best_by_capacity)
        larger = next(each for each in curve if each.capacity == verdict.enough)
        room = Finding.of(more_room(verdict.enough), verdict.expected, larger)
        found += [room] * room.is_worthwhile
    verdict.findings = sorted(found, key=lambda each: -each.gain)
    verdict.withheld = proposer.withheld
    verdict.suggestions = suggestions(verdict.model, trials.question.settings)


def _add_serving_stale(verdict: Verdict, trials: _Trials, probe: Outcome) -> None:
    if probe.misses.get("expired", 0) < LEAST_GAIN * probe.requests:
        return
    work = [(each, probe) for each in window_proposals(trials.question.settings)]
    tried = trials.each("trying stale windows", _at_same_capacity, work)
    verdict.serving_stale = best_window(tried, probe)
    if verdict.serving_stale is not None:
        verdict.findings.append(verdict.serving_stale)
    elif is_mostly_expiry(verdict.expected):
        verdict.withheld.append(NO_GAIN)


def _combined(alone: list[Finding], trials: _Trials, probe: Outcome) -> list[Finding]:
    """The proposals that gain more together than apart, as one; empty if there are none.

    A page that has no lifetime, asked for with a cookie, is no hit until both are dealt with.
    """

    def joined(parts: Sequence[Finding]) -> Proposal:
        what = "These changes gain more together than apart."
        return together(what, [each.proposal for each in parts])

    def exceeds(whole: Finding, parts: Sequence[Finding]) -> bool:
        return whole.gain >= sum(max(0, each.gain) for each in parts) + LEAST_GAIN

    if len(alone) < 2:
        return []
    (whole,) = trials.findings([joined(alone)], probe)
    if not exceeds(whole, alone):
        return []
    parts = alone
    for part in sorted(alone, key=lambda each: each.gain):
        if len(rest := [each for each in parts if each is not part]) > 1:
            (without,) = trials.findings([joined(rest)], probe)
            if without.gain > whole.gain - LEAST_GAIN:
                whole, parts = without, rest
    return [whole] * exceeds(whole, parts)


def _model(question: Question, settings: Settings) -> Model:
    log = log_of(question.trace)
    config = settings.proxy_config(seed=0, capacity=question.capacity or Capacity(2**62, True))
    # Our own log, with its file, has each Host as it was sent, whether or not that made a key.
    hosts_apart = not (question.has_file and any(facts.result for facts in log.facts))
    return Model(log, *plan_of(log, config, hosts_apart))


def _outcome(shared: tuple[Question, Model], setup: Setup) -> Outcome:
    return shared[1].outcome(setup)


def _weighed(shared: tuple[Question, Model], job: tuple[Proposal, Outcome]) -> Finding:
    (question, model), (proposal, before) = shared, job
    try:
        changed = _model(question, proposal.applied_to(question.settings))
    except InputError:  # Such as a route that could never match, after the file's own.
        return Finding.of(proposal, before, before)
    return weigh(proposal, model, changed, before, may_grow=question.capacity is None)


def _at_same_capacity(shared: tuple[Question, Model], job: tuple[Proposal, Outcome]) -> Finding:
    (question, model), (proposal, before) = shared, job
    changed = _model(question, proposal.applied_to(question.settings))
    return weigh(proposal, model, changed, before, may_grow=False)


def _expiring(shared: tuple[Question, Model], job: tuple[int, Setup]) -> float:
    """The hit ratio with this lifetime in place of the one that was assumed."""
    (_, model), (lifetime, setup) = shared, job
    changed = Model(model.log, model.plan.expiring_within(lifetime), model.unstored)
    return changed.outcome(setup).hit_ratio


def _fewest_misses(outcomes: Sequence[Outcome]) -> Outcome:
    return min(outcomes, key=lambda outcome: outcome.missed)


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
