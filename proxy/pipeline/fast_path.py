"""A fresh, whole hit, answered at once: no task, no request object and no response object.

This is no second cache. It reads the same catalog under the same rules, builds its bytes from the
same parts as `responses.from_entry`, and leaves to the pipeline whatever it cannot answer so. The
bytes are reused until their `Age` changes, and the catalog drops them with their entry.
"""

from proxy.catalog.table import Rendered
from proxy.pipeline.context import Context
from proxy.pipeline.responses import WHOLE_HIT
from proxy.rules.fields import Fields
from proxy.rules.reuse import NEEDS_JUDGING

MAX_RENDERED = 1024
JOIN_UP_TO = 8 * 1024
"""A larger body is sent from where it is, and not copied behind its head."""


class FastPath:
    def __init__(self, context: Context) -> None:
        self._router = context.router
        self._catalog = context.catalog
        self._rendered = context.catalog.table.rendered
        self._clock = context.clock
        self._counters = context.counters

    def answer(self, target: bytes, fields: Fields, traits: int) -> tuple[bytes, ...] | None:
        """The whole response to a GET, in one piece or two."""
        _, url = self._router.resolve(target, fields)
        now, rendered = self._clock(), self._rendered.get(url)
        if rendered is None or not rendered[0] <= now < rendered[1]:
            rendered = self._render(url, fields, now)
            if rendered is None:
                return None
        _, _, entry, pieces = rendered
        if traits and traits & (NEEDS_JUDGING | entry.refused_traits):
            return None
        self._catalog.hit_resident(entry)
        self._counters.fast_hits += 1
        return pieces

    def _render(self, url: bytes, fields: Fields, now: float) -> Rendered | None:
        entry, store = self._catalog.table.find(url, fields), self._catalog.store
        if entry is None or entry.status != 200 or entry.key not in self._catalog.cache.weights:
            return None
        fresh, body = entry.freshness, store.peek(entry.stamp)
        if body is None or not fresh.born <= now < fresh.expires:
            return None
        age = int(now - fresh.born)
        head = WHOLE_HIT % (entry.head, entry.size, age)
        pieces = (head + body,) if len(body) <= JOIN_UP_TO else (head, body)
        rendered = (now, min(fresh.expires, fresh.born + age + 1), entry, pieces)
        if store.local and not entry.vary:
            if len(self._rendered) >= MAX_RENDERED:
                self._rendered.clear()
            self._rendered[url] = rendered
        return rendered
