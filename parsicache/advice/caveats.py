"""What a log cannot tell, and what was assumed in its place."""

from loadgen.logs.layouts import FIELDS
from loadgen.logs.log import Log
from parsicache.advice.answers import FOREVER
from parsicache.advice.verdict import Verdict

_DURATIONS = {60: "a minute", 3600: "an hour", 86_400: "a day"}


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
    if assumes_lifetimes(verdict):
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
        said.append(
            f"Misses for lack of room are estimated from {model.share:.1%} of the URLs, so "
            "the figures for bytes are rough if a few large files make up much of them."
        )
    return [*said, "Another day's traffic will differ."]


def _varied_but_unread(log: Log) -> list[str]:
    varies = {dict(facts.response or ()).get("vary", "").lower() for facts in log.facts}
    names = {name.strip() for vary in varies for name in vary.split(",")} - {"", "*"}
    return sorted(name for name in names if name.replace("-", "_") not in FIELDS["in"])


def assumes_lifetimes(verdict: Verdict) -> bool:
    plan = verdict.model.plan
    return bool(((plan.lifetimes >= FOREVER) & ~plan.is_change).any())
