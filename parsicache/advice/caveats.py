"""What a log cannot tell, and what was assumed in its place."""

from collections.abc import Iterator

from loadgen.logs.layouts import FIELDS
from loadgen.logs.log import NO_RANGE, Log
from parsicache.advice.answers import FOREVER
from parsicache.advice.verdict import Verdict

_DURATIONS = {60: "a minute", 3600: "an hour", 86_400: "a day"}


def caveats(verdict: Verdict) -> list[str]:
    model, log, said = verdict.model, verdict.model.log, []
    is_ours = any(facts.result for facts in log.facts)
    if not is_ours:
        said.append(_on_fields(log))
    if assumes_lifetimes(verdict):
        others = ", ".join(f"{r:.1%} with {_DURATIONS[s]}" for s, r in verdict.by_lifetime.items())
        said.append(
            "Where neither the log nor a route gives a lifetime, nothing is taken to expire."
            + f" The hit ratio would be {others}." * bool(others)
        )
    if verdict.serving_stale and (is_ours or not any(facts.response for facts in log.facts)):
        said.append(
            "The log does not say which answers have must-revalidate. Those are never served "
            "stale, so their waits would not be saved."
        )
    if not is_ours and (unknown := _varied_but_unread(log)):
        said.append(f"Answers vary on {', '.join(unknown[:5])}, whose variants count as one.")
    said += [*_on_what_is_lacking(log), *_on_ranges(log)]
    if not is_ours:
        said.append(
            "The cache starts empty, so a longer log would show fewer first sights. Requests "
            "that would have shared one fetch count as hits."
        )
    if model.share < 1:
        said.append(
            f"Misses for lack of room are estimated from {model.share:.1%} of the URLs, so "
            "the figures for bytes are rough if a few large files make up much of them."
        )
    return [*said, "Another day's traffic will differ."]


def _on_fields(log: Log) -> str:
    if any(facts.response is None for facts in log.facts[len(log.facts) > 1 :]):
        return (
            "The log lacks the answers' Cache-Control, Set-Cookie and Vary, so each with a "
            "cacheable status is taken to be the same for everybody. Pages for those who are "
            "logged in are not. Log $sent_http_cache_control, or use the proxy's own JSON log."
        )
    return "Fields that the log lacks, such as Set-Cookie or Vary, are taken to be absent."


def _on_what_is_lacking(log: Log) -> Iterator[str]:
    if not log.statuses.any():
        yield "The log has no statuses, so every answer is taken to be a 200."
    if log.times is None:
        yield "The log has no times, so nothing expires."
    if not log.has_sizes:
        yield "The log has no sizes, so the capacity counts objects."
    if not any(url.host for url in log.urls):
        yield "The log names no hosts, so all of it is taken to be one site."


def _on_ranges(log: Log) -> Iterator[str]:
    if (log.statuses == 206).any():
        yield (
            "Of a range, only bytes that were asked for before count as hits. The proxy fetches "
            "slices of 1 MiB, so small ranges may hit more often, and cost the origin more."
        )
    if count := unlogged_ranges(log):
        yield (
            f"For {count:,} answers with status 206, the log does not say which range. They count "
            "as new bytes until their whole object is sent, so more may hit. Log $http_range."
        )


def unlogged_ranges(log: Log) -> int:
    """The count of 206s whose range is unknown. The proxy's own log says if they were hits."""
    if log.ranges is None or any(facts.result for facts in log.facts):
        return 0
    return int(((log.statuses == 206) & (log.ranges == NO_RANGE).all(axis=1)).sum())


def _varied_but_unread(log: Log) -> list[str]:
    varies = {dict(facts.response or ()).get("vary", "").lower() for facts in log.facts}
    names = {name.strip() for vary in varies for name in vary.split(",")} - {"", "*"}
    return sorted(name for name in names if name.replace("-", "_") not in FIELDS["in"])


def assumes_lifetimes(verdict: Verdict) -> bool:
    plan = verdict.model.plan
    return bool(((plan.lifetimes >= FOREVER) & ~plan.is_change).any())
