"""A verdict in words and tables, for the terminal and for HTML, and as JSON."""

from typing import Any

from loadgen.logs.layouts import FIELDS
from loadgen.logs.log import Log
from loadgen.reports.charts import Chart, Series
from loadgen.reports.page import Block, Lines
from loadgen.reports.tables import Table
from parsicache.advice.answers import FOREVER
from parsicache.advice.model import Outcome
from parsicache.advice.proposals import Proposal
from parsicache.advice.verdict import HEURISTICS, LEAST_GAIN, Verdict

MEANINGS = {
    "first-sight": "never asked for before",
    "evicted": "evicted; more capacity would help",
    "declined": "not worth its room; more capacity would help",
    "expired": "its lifetime had ended",
    "stale": "served stale, which is not counted as a hit",
    "purged": "purged, or changed by a POST or the like",
    "variant": "cached only for other values of its Vary",
    "reload": "the client asked for the origin's word",
    "collapsed": "shared another request's fetch",
    "status": "its status is not stored",
    "no-freshness": "the origin gave no lifetime",
    "too-large": "larger than max_object_size",
    "private": "the origin marked it private",
    "no-store": "the origin forbade storing it",
    "set-cookie": "it set a cookie",
    "cookie": "its cookie may have made it personal",
    "authorization": "it had credentials",
    "route": "its route has cache = false",
    "bypass-cookie": "it had one of bypass_cookies",
    "error": "no answer came",
}
_DURATIONS = {60: "a minute", 3600: "an hour", 86_400: "a day"}
_LONGEST_EXAMPLE = 48


def blocks(verdict: Verdict) -> list[Block]:
    return [
        *sentences(verdict),
        _policies(verdict),
        *[_causes(verdict)] * bool(verdict.expected.misses),
        *_capacities(verdict),
        *_findings(verdict),
        Table("What this cannot tell", [], [], notes=caveats(verdict)),
    ]


def sentences(verdict: Verdict) -> list[str]:
    model, expected, lru = verdict.model, verdict.expected, verdict.tried[0]
    if not model.cacheable:
        return [f"None of the {model.requests:,} GETs has an answer that could be stored."]
    ratios = (
        f"Of {model.requests:,} GETs, {model.cacheable / model.requests:.1%} have answers that "
        f"could be stored. With {_policy(expected)}, expect hits for {_ratios(expected)}. LRU, "
        f"which is what nginx and Varnish do, gets {_ratios(lru)}."
    )
    if _assumes_lifetimes(verdict):
        ratios += " These are upper bounds, since the log has no lifetimes."
    most = model.outcome(None).hit_ratio
    enough = (
        f"Past {verdict.enough.readable}{'' if verdict.enough.in_bytes else ' objects'}, more "
        f"capacity is of little use: a cache of any size would get {most:.1%}."
    )
    return [ratios, _which_policy(verdict), enough]


def caveats(verdict: Verdict) -> list[str]:
    model, log, said = verdict.model, verdict.model.log, []
    is_ours = any(facts.result for facts in log.facts)
    if not is_ours and any(facts.response is None for facts in log.facts[len(log.facts) > 1 :]):
        said.append(
            "The log lacks the answers' Cache-Control, Set-Cookie and Vary, so each with a "
            "cacheable status is taken to be the same for everybody. Pages for those who are "
            "logged in are not. Log $sent_http_cache_control, or use the proxy's own JSON log."
        )
    elif not is_ours:
        said.append(
            "Fields that the log lacks, such as Set-Cookie or Vary, are taken to be absent."
        )
    if _assumes_lifetimes(verdict):
        others = ", ".join(f"{r:.1%} with {_DURATIONS[s]}" for s, r in verdict.by_lifetime.items())
        said.append(
            "Where neither the log nor a route gives a lifetime, nothing is taken to expire."
            + f" The hit ratio would be {others}." * bool(others)
        )
    if not is_ours and (unknown := _varied_but_unread(log)):
        said.append(f"Answers vary on {', '.join(unknown[:5])}, whose variants count as one.")
    if not log.statuses.any():
        said.append("The log has no statuses, so every answer is taken to be a 200.")
    if log.times is None:
        said.append("The log has no times, so nothing expires.")
    if not log.has_sizes:
        said.append("The log has no sizes, so the capacity counts objects.")
    if (log.statuses == 206).any():
        said.append("A range counts as a request for its whole object, and not for its slices.")
    if not any(url.host for url in log.urls):
        said.append("The log names no hosts, so all of it is taken to be one site.")
    if not is_ours:
        said.append(
            "The cache starts empty, so a longer log would show fewer first sights. Requests "
            "that would have shared one fetch count as hits."
        )
    if model.share < 1:
        said.append(f"Misses for lack of room are estimated from {model.share:.1%} of the URLs.")
    return [*said, "Another day's traffic will differ."]


def as_json(verdict: Verdict) -> dict[str, Any]:
    model, expected, lru = verdict.model, verdict.expected, verdict.tried[0]
    assert expected.setup is not None and verdict.advised.setup is not None
    return {
        "requests": model.requests,
        "cacheable": model.cacheable,
        "distinct": model.distinct,
        "footprint_bytes": model.footprint if model.log.has_sizes else None,
        "hit_ratio": expected.hit_ratio,
        "byte_hit_ratio": expected.byte_hit_ratio,
        "lru_hit_ratio": lru.hit_ratio,
        "lru_byte_hit_ratio": lru.byte_hit_ratio,
        "capacity": verdict.capacity.as_json(),
        "enough_capacity": verdict.enough.as_json(),
        "policy": expected.setup.policy.text,
        "budget": expected.setup.budget,
        "advised_policy": verdict.advised.setup.policy.text,
        "needs_oracle": verdict.advised.setup.predictor is not None,
        "misses": expected.misses,
        "findings": [_finding(*pair) for pair in _all_gains(verdict)],
        "all_safe_findings": verdict.all_safe and _finding(*verdict.all_safe),
        "sampled_share": model.share,
        "caveats": caveats(verdict),
    }


def _finding(proposal: Proposal | str, gain: float) -> dict[str, Any]:
    if isinstance(proposal, str):
        return {"what": "Give it more room.", "lines": proposal, "gain": gain, "safe": True}
    return {"what": proposal.what, "lines": proposal.lines, "gain": gain, "safe": proposal.safe}


def _all_gains(verdict: Verdict) -> list[tuple[Proposal | str, float]]:
    """The proposals, and a larger capacity if the given one is short."""
    gains: list[tuple[Proposal | str, float]] = [*verdict.gains]
    if verdict.capacity.amount < verdict.enough.amount:
        assert verdict.expected.setup is not None
        curve = verdict.curves.get(verdict.expected.setup.policy.text, verdict.curves["gdsf"])
        larger = next(o for o in curve if o.setup and o.setup.capacity == verdict.enough)
        if (gain := larger.hit_ratio - verdict.expected.hit_ratio) >= LEAST_GAIN:
            gains.append((f'capacity = "{verdict.enough}"', gain))
    return sorted(gains, key=lambda pair: -pair[1])


def _which_policy(verdict: Verdict) -> str:
    at, advised = f"At capacity {verdict.capacity.readable}", verdict.advised
    plain = min(verdict.tried[: len(HEURISTICS)], key=lambda outcome: outcome.missed)
    assert advised.setup is not None
    if not verdict.tried[0].evictions:
        return f"{at} nothing is evicted, so use --policy lru: no oracle has anything to add."
    if advised.setup.predictor is None:
        return f"{at}, use --policy {_policy(plain)}, which asks no oracle: none would pay here."
    return (
        f"{at}, use --policy {advised.setup.policy.text} --predictor {advised.setup.predictor.text}"
        f" --budget {advised.setup.budget}: it misses {1 - advised.missed / plain.missed:.1%} less "
        f"than {_policy(plain)}, the best policy without an oracle."
    )


def _policies(verdict: Verdict) -> Table:
    rows = [
        [_policy(each), f"{each.hit_ratio:.1%}", _percent(each.byte_hit_ratio), f"{each.missed:,}"]
        for each in verdict.tried
    ]
    header = ["policy", "hit ratio", "byte hit ratio", "misses"]
    return Table(f"Policies at {verdict.capacity.readable}", header, rows)


def _causes(verdict: Verdict) -> Table:
    expected, rows = verdict.expected, []
    for cause, count in expected.misses.items():
        target = verdict.model.log.urls[expected.examples[cause]].target
        example = target if len(target) <= _LONGEST_EXAMPLE else target[:_LONGEST_EXAMPLE] + "…"
        example = "" if cause == "first-sight" else example
        rows.append([cause, MEANINGS.get(cause, ""), example, f"{count / expected.requests:.1%}"])
    return Table(
        "Where the misses come from", ["cause", "meaning", "most often", "of GETs"], rows, 3
    )


def _capacities(verdict: Verdict) -> list[Block]:
    lru, gdsf = verdict.curves.values()
    if lru[0].missed == lru[-1].missed:
        return []
    capacities = [each.setup.capacity for each in lru if each.setup]
    rows = [
        [capacity.readable, *(f"{o.hit_ratio:.1%}" for o in pair), _percent(pair[1].byte_hit_ratio)]
        for capacity, *pair in zip(capacities, lru, gdsf, strict=True)
    ]
    places = [float(capacity.amount) for capacity in capacities]
    series = [
        Series(name, [(x, 100 * o.hit_ratio) for x, o in zip(places, outcomes, strict=True)])
        for name, outcomes in verdict.curves.items()
    ]
    title, labels = "Hit ratio against capacity", [each.readable for each in capacities]
    return [
        Table(title, ["capacity", "lru", "gdsf", "gdsf, of bytes"], rows),
        Chart(title, "capacity", "hit ratio, %", series, True, x_ticks=places, x_labels=labels),
    ]


def _findings(verdict: Verdict) -> list[Block]:
    pairs = [*_all_gains(verdict), *[verdict.all_safe] * bool(verdict.all_safe)]
    paragraphs = []
    for found in (_finding(*pair) for pair in pairs if pair):
        mark = "safe" if found["safe"] else "for you to judge"
        paragraphs.append(f"# +{100 * found['gain']:.1f} points, {mark}. {found['what']}")
        paragraphs += [found["lines"], ""]
    text = "\n".join(paragraphs).rstrip() or "# None was found that would raise the hit ratio."
    return [Lines("Lines for the configuration file, each with its own gain", text)]


def _varied_but_unread(log: Log) -> list[str]:
    varies = {dict(facts.response or ()).get("vary", "").lower() for facts in log.facts}
    names = {name.strip() for vary in varies for name in vary.split(",")} - {"", "*"}
    return sorted(name for name in names if name.replace("-", "_") not in FIELDS["in"])


def _assumes_lifetimes(verdict: Verdict) -> bool:
    plan = verdict.model.plan
    return bool(((plan.lifetimes >= FOREVER) & ~plan.is_change).any())


def _policy(outcome: Outcome) -> str:
    assert outcome.setup is not None
    budget = outcome.setup.budget
    return outcome.setup.policy.text + ("" if budget is None else f" at budget {budget}")


def _ratios(outcome: Outcome) -> str:
    in_bytes = outcome.byte_hit_ratio
    of_bytes = "" if in_bytes is None else f" and {in_bytes:.1%} of bytes"
    return f"{outcome.hit_ratio:.1%} of requests{of_bytes}"


def _percent(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.1%}"
