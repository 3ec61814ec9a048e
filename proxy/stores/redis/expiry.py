"""How long Redis keeps a key that nobody deletes, in seconds."""

from proxy.stores.entry import Entry

MAX_KEEP = 30 * 86_400
"""Chunks get this expiry, since a 304 may lengthen their use. They are deleted with their entry."""
KEEP_CLAIM = 2 * MAX_KEEP
"""It outlasts even a record that a 304 or a soft purge writes anew on its last day."""
KEEP_FOR_VALIDATION = 86_400
KEEP_STALE = 60


def kept_until(entry: Entry) -> float:
    return min(entry.freshness.born + MAX_KEEP, entry.freshness.usable_until + _grace(entry))


def seconds_to_keep(entry: Entry, now: float) -> int:
    return int(min(MAX_KEEP, max(0, entry.freshness.usable_until - now) + _grace(entry)))


def _grace(entry: Entry) -> int:
    return KEEP_FOR_VALIDATION if entry.has_validator else KEEP_STALE
