"""A fresh, whole hit, answered at once: no task, no request object and no response object.

This is no second cache. It reads the same index under the same rules, builds its bytes from the
same parts as `answers.from_entry`, and leaves to the flow whatever it cannot answer so.
"""

from proxy.answers import WHOLE_HIT
from proxy.parts import Parts
from proxy.rules.fields import Fields
from proxy.rules.reuse import NEEDS_JUDGING


class FastPath:
    __slots__ = ("_clock", "_counters", "_index", "_peek", "_site")

    def __init__(self, parts: Parts) -> None:
        self._index = parts.index
        self._peek = parts.index.store.peek
        self._site = parts.site if parts.site.preserve_host else None
        self._clock = parts.clock
        self._counters = parts.counters

    def answer(self, target: bytes, fields: Fields, traits: int) -> tuple[bytes, bytes] | None:
        """The head with its empty line, and the body, for a GET."""
        url = target if self._site is None else self._site.url_key(target, fields)
        entry = self._index.find(url, fields)
        if entry is None or (traits and traits & (NEEDS_JUDGING | entry.refused_traits)):
            return None
        now, fresh = self._clock(), entry.freshness
        body = self._peek(entry.stamp)
        if body is None or entry.status != 200 or not fresh.born <= now < fresh.expires:
            return None
        self._index.hit(entry)
        self._counters.fast_hits += 1
        return WHOLE_HIT % (entry.head, entry.size, now - fresh.born), body
