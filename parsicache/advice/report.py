"""A verdict in words and tables, for the terminal and for HTML, and as JSON."""

from typing import Any

from loadgen.reports.charts import Chart, Series
from loadgen.reports.page import Block, Lines
from loadgen.reports.tables import Table
from parsicache.advice.caveats import assumes_lifetimes, caveats, unlogged_ranges
from parsicache.advice.expiry import is_mostly_expiry
from parsicache.advice.gains import LEAST_GAIN, Finding
from parsicache.advice.model import Outcome
from parsicache.advice.proposals import TOP, Proposal, comment
from parsicache.advice.suggestions import Suggestion
from parsicache.advice.verdict import HEURISTICS, Verdict
from policies.capacity import Capacity

MEANINGS = {
    "first-sight": "never asked for before",
    "evicted": "evicted; more capacity would help",
    "declined": "given no room; more capacity would help",
    "expired": "its lifetime had ended",
    "stale": "served stale, which is not counted as a hit",
    "purged": "purged, or changed by a POST or the like",
    "variant": "cached only for other values of its Vary",
    "reload": "the client asked for the origin's word",
    "access-check": "the origin was asked to approve it",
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
_LONGEST_EXAMPLE = 48


def blocks(verdict: Verdict) -> list[Block]:
    return [
        *sentences(verdict),
        *_findings(verdict),
        *map(_suggestion, verdict.suggestions),
        *[Table("Not proposed", [], [], notes=verdict.withheld)] * bool(verdict.withheld),
        *[_causes(verdict)] * bool(verdict.expected.misses),
        *_capacities(verdict),
        *[_policies(verdict)] * (len({each.missed for each in verdict.tried}) > 1),
        Table("What this cannot tell", [], [], notes=caveats(verdict)),
    ]


def sentences(verdict: Verdict) -> list[str]:
    model, expected, lru = verdict.model, verdict.expected, verdict.tried[0]
    if not model.cacheable:
        return [f"None of the {model.requests:,} GETs has an answer that could be stored."]
    ratios = (
        f"Of {model.requests:,} GETs, {model.cacheable / model.requests:.1%} have answers that "
        f"could be stored. With {_policy(expected)} and {_room(verdict.capacity)}, expect hits for "
        f"{_ratios(expected)}."
    )
    if expected is not lru:
        ratios += f" LRU, which is what nginx and Varnish do, gets {_ratios(lru)}."
    if assumes_lifetimes(verdict):
        ratios += (
            " These are rough, since the log has no lifetimes, and does not say which ranges."
            if unlogged_ranges(model.log)
            else " These are upper bounds, since the log has no lifetimes."
        )
    if verdict.findings and verdict.findings[0].gain >= LEAST_GAIN:
        ratios += f" The best proposal below adds {100 * verdict.findings[0].gain:.1f} points."
    first = [_on_expiry(verdict)] if is_mostly_expiry(expected) else []
    return [*first, ratios, _which_capacity(verdict), _which_policy(verdict)]


def _on_expiry(verdict: Verdict) -> str:
    said = (
        f"Expiry causes {verdict.expected.expiry_share:.0%} of the misses. No policy or capacity "
        "saves those; longer lifetimes would."
    )
    if (found := verdict.serving_stale) is not None:
        said += (
            f" With stale_while_revalidate, as proposed below, {found.saved_waits:,} of the "
            f"{verdict.expected.waits:,} GETs that wait for the origin get an old copy at once."
        )
    return said


def as_json(verdict: Verdict) -> dict[str, Any]:
    model, expected, lru = verdict.model, verdict.expected, verdict.tried[0]
    assert expected.setup is not None and verdict.advised.setup is not None
    return {
        "requests": model.requests,
        "cacheable": model.cacheable,
        "distinct": model.objects,
        "footprint_bytes": model.footprint if model.log.has_sizes else None,
        "hit_ratio": expected.hit_ratio,
        "byte_hit_ratio": expected.byte_hit_ratio,
        "lru_hit_ratio": lru.hit_ratio,
        "lru_byte_hit_ratio": lru.byte_hit_ratio,
        "capacity": verdict.capacity.as_json(),
        "enough_capacity": verdict.enough.as_json(),
        "enough_capacity_for_requests": verdict.enough_for_requests.capacity.as_json(),
        "policy": expected.setup.policy.text,
        "budget": expected.setup.budget,
        "advised_policy": verdict.advised.setup.policy.text,
        "needs_oracle": verdict.advised.setup.predictor is not None,
        "misses": expected.misses,
        "expiry_share": expected.expiry_share,
        "waits": expected.waits,
        "findings": [_finding(each) for each in verdict.findings],
        "all_safe_findings": verdict.all_safe and _finding(verdict.all_safe),
        "suggestions": [
            _in_json(each.proposal) | {"share": each.share} for each in verdict.suggestions
        ],
        "withheld": verdict.withheld,
        "sampled_share": model.share,
        "caveats": caveats(verdict),
    }


def _finding(finding: Finding) -> dict[str, Any]:
    return _in_json(finding.proposal) | {
        "gain": finding.gain,
        "byte_gain": finding.byte_gain,
        "saved_waits": finding.saved_waits,
        "capacity": finding.capacity.as_json(),
    }


def _in_json(proposal: Proposal) -> dict[str, Any]:
    return {
        "what": proposal.what,
        "lines": proposal.lines,
        "safe": proposal.safe,
        "risk": proposal.risk or None,
    }


def _suggestion(suggestion: Suggestion) -> Block:
    title = (
        f"Worth trying, with a gain that no log can tell: {suggestion.share:.1%} of GETs concerned"
    )
    return Lines(title, f"{comment(suggestion.proposal.what)}\n{suggestion.proposal.lines}")


def _which_capacity(verdict: Verdict) -> str:
    most, early = verdict.model.unlimited, verdict.enough_for_requests
    if early.capacity == verdict.enough:
        said = f"Past {_room(verdict.enough)}, more capacity is of little use"
    else:
        enough = next(o for o in verdict.best_by_capacity if o.capacity == verdict.enough)
        said = (
            f"Bytes gain up to a capacity of {_room(verdict.enough)}, where "
            f"{_percent(enough.byte_hit_ratio)} of them are hits. {_room(early.capacity)} would "
            f"do for requests, but gets only {_percent(early.byte_hit_ratio)} of bytes"
        )
    needed = max([verdict.enough, *(f.capacity for f in verdict.findings)], key=lambda c: c.amount)
    said += f". A cache of any size would get {_ratios(most)}."
    if needed.amount > max(verdict.capacity.amount, verdict.enough.amount):
        said = f"{said} That is before the proposals below, which need up to {_room(needed)}."
    return said


def _which_policy(verdict: Verdict) -> str:
    at, advised = f"At {_room(verdict.capacity)}", verdict.advised
    plain = min(verdict.tried[: len(HEURISTICS)], key=lambda outcome: outcome.missed)
    assert advised.setup is not None
    if not verdict.tried[0].evictions and "declined" not in verdict.tried[0].misses:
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
    lru = verdict.curves["lru"]
    if lru[0].missed == lru[-1].missed:
        return []
    measures = {"requests": {n: [o.hit_ratio for o in c] for n, c in verdict.curves.items()}}
    if lru[0].byte_hit_ratio is not None:
        measures["bytes"] = {
            name: [o.byte_hit_ratio or 0 for o in curve] for name, curve in verdict.curves.items()
        }
    labels = [each.capacity.readable for each in lru]
    places = [float(each.capacity.amount) for each in lru]
    table = Table("Hit ratio against capacity", ["capacity"], [[label] for label in labels])
    blocks: list[Block] = [table]
    for unit, curves in measures.items():
        series = []
        for name, ratios in curves.items():
            table.header.append(f"{name}, {unit}")
            for row, ratio in zip(table.rows, ratios, strict=True):
                row.append(_percent(ratio))
            series.append(Series(name, [(x, 100 * r) for x, r in zip(places, ratios, strict=True)]))
        titles = f"Share of {unit} that are hits", "capacity", f"% of {unit}"
        blocks.append(Chart(*titles, series, True, x_ticks=places, x_labels=labels))
    return blocks


def _findings(verdict: Verdict) -> list[Block]:
    if not verdict.findings:
        note = "No change to the configuration was found that would gain a point of hit ratio."
        return [Table("Proposals", [], [], notes=[note])]
    blocks: list[Block] = []
    for number, found in enumerate(filter(None, [*verdict.findings, verdict.all_safe]), 1):
        proposal = found.proposal
        of_bytes = "" if found.byte_gain is None else f", {100 * found.byte_gain:+.1f} of bytes"
        mark = "safe" if proposal.safe else "for you to judge"
        title = f"Proposal {number}, {mark}: {100 * found.gain:+.1f} points of requests{of_bytes}"
        if found is verdict.serving_stale:
            title = f"Proposal {number}, {mark}: {found.saved_waits:,} fewer waits for the origin"
        said = [proposal.what, *(f"- {part.what}" for part in proposal.parts)]
        if proposal.table == TOP:
            said.append("This line goes at the top of the configuration file.")
        elif found.capacity != verdict.capacity:
            said.append(f"The gain needs a larger capacity, of {_room(found.capacity)}.")
        blocks.append(Lines(title, "\n".join([*map(comment, said), proposal.lines])))
    if len(blocks) > 1:
        notes = [
            "Each gain is measured with only that proposal applied, so the gains do not add up.",
            "A file may have only one [defaults] table, and each key once: merge what you take.",
        ]
        blocks.append(Table("Taking several proposals", [], [], notes=notes))
    return blocks


def _policy(outcome: Outcome) -> str:
    assert outcome.setup is not None
    budget = outcome.setup.budget
    return outcome.setup.policy.text + ("" if budget is None else f" at budget {budget}")


def _ratios(outcome: Outcome) -> str:
    in_bytes = outcome.byte_hit_ratio
    of_bytes = "" if in_bytes is None else f" and {in_bytes:.1%} of bytes"
    return f"{outcome.hit_ratio:.1%} of requests{of_bytes}"


def _room(capacity: Capacity) -> str:
    return capacity.readable + ("" if capacity.in_bytes else " objects")


def _percent(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.1%}"
