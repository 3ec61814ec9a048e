"""Advice on misses that come of expiry: for how long to serve stale entries while refreshing."""

from collections.abc import Sequence
from dataclasses import replace

from parsicache.advice.gains import LEAST_GAIN, Finding
from parsicache.advice.model import Outcome
from parsicache.advice.proposals import Proposal
from parsicache.config.assembly import Settings

KEY = "stale_while_revalidate"
WINDOWS = {"1m": 60, "10m": 600, "1h": 3600, "24h": 86_400}
NO_GAIN = (
    f"A longer {KEY}: up to a day, it would spare under 1% of GETs their wait. It applies only to "
    "entries that are still cached, have a lifetime, and lack must-revalidate."
)


def is_mostly_expiry(outcome: Outcome) -> bool:
    return outcome.expiry_share > 0.5


def window_proposals(settings: Settings) -> list[Proposal]:
    """One for each window that is longer than the configuration's, shortest first."""
    risk = (
        "The first visitor after a page's lifetime gets the old copy, up to {} past its end, even "
        "if the page has been edited or withdrawn. Keep prices, stock and package indexes on "
        "routes that set it to 0s, or purge them."
    )
    what = "Answer from an expired entry at once, and refresh it behind the visitor."
    longer = (name for name, seconds in WINDOWS.items() if seconds > settings.defaults.get(KEY, 0))
    return [Proposal(what, {KEY: name}, False, risk.format(name)) for name in longer]


def best_window(tried: Sequence[Finding], before: Outcome) -> Finding | None:
    """The shortest window that saves half as many waits as any does, and enough to be worth it."""
    most = max((each.saved_waits for each in tried), default=0)
    least = max(most / 2, LEAST_GAIN * before.requests)
    if (best := next((each for each in tried if each.saved_waits >= least), None)) is None:
        return None
    saved = ", ".join(f"{each.saved_waits:,} with {each.proposal.keys[KEY]}" for each in tried)
    what = f"{best.proposal.what} The origin is asked as often as before. Waits saved: {saved}."
    return replace(best, proposal=replace(best.proposal, what=what))
