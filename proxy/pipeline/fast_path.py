"""A fresh, whole hit, answered at once: no task, no request object and no response object.

This is no second cache. It reads the same catalog under the same rules, builds its bytes from the
same parts as `answers.from_entry`, and leaves to the pipeline whatever it cannot answer so. The
bytes are reused until their `Age` changes, and the catalog drops them with their entry.
"""

import time
from dataclasses import replace

from proxy.catalog.table import Rendered
from proxy.config.route import Route
from proxy.config.router import Caller, Shaped
from proxy.http.message import Request
from proxy.pipeline.context import Context
from proxy.pipeline.responses import WHOLE_HIT
from proxy.reporting.trail import Trail
from proxy.rules.reuse import NEEDS_JUDGING
from proxy.rules.vary import Names, variant_of

MAX_RENDERED_BYTES = 8 * 2**20
_RENDERING_OVERHEAD = 600
JOIN_UP_TO = 8 * 1024
"""A larger body is sent from where it is, and not copied behind its head."""
MAX_KNOWN_VARIANTS, MAX_KNOWN_LENGTH = 4, 512


class FastPath:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._catalog = context.catalog
        self._rendered = context.catalog.table.rendered
        self._rendered_bytes = 0
        """At least as many as `_rendered` holds."""
        self._clock = context.clock.now
        self._backlog = context.buffers.backlog
        self._counters = context.counters
        self._access_log = context.access_log

    def answer(self, target: bytes, request: Request) -> tuple[bytes, ...] | None:
        """The whole response to a GET for `target` that is otherwise like `request`."""
        caller: Caller = request.memo
        if caller is None or caller.router is not self._context.router:
            caller = self._context.router.caller_of(request)
        route, cached_target = caller.routes.place(target)
        shaped = caller.by_route.get(route) or caller.under(route)
        traits = shaped.traits
        if shaped.passes or traits & NEEDS_JUDGING:
            return None
        url, now, rendered = cached_target + shaped.url_suffix, self._clock(), None
        if (known := self._rendered.get(url)) is not None:
            vary, by_variant = known
            rendered = by_variant.get(_variant(shaped, vary) if vary else b"")
        if rendered is None or not rendered[0] <= now < rendered[1]:
            rendered = self._render(url, route, shaped, now)
            if rendered is None:
                return None
        _, _, entry, pieces = rendered
        if traits and traits & entry.refused_traits:
            return None
        if self._backlog.is_tight and not self._catalog.bodies.goes_whole(entry):
            return None
        self._catalog.hit_resident(entry)
        self._counters.fast_hits += 1
        if self._access_log.path is not None:
            trail = Trail(caller.sender, route.name, time.perf_counter(), entry=entry)
            trail.cookies = shaped.fields.values.get(b"cookie", b"")
            self._access_log.record(replace(request, target=target), trail, 200, entry.size)
        return pieces

    def _render(self, url: bytes, route: Route, shaped: Shaped, now: float) -> Rendered | None:
        entry = self._catalog.table.find(url, shaped.fields)
        if entry is None or entry.status != 200 or entry.key not in self._catalog.cache.weights:
            return None
        fresh, body = entry.freshness, self._catalog.bodies.at_hand(entry)
        if body is None or entry.rules != route.rules or not fresh.born <= now < fresh.expires:
            return None
        age = int(now - fresh.born)
        head = route.response_edits.applied_to_head(WHOLE_HIT % (entry.head, entry.size, age))
        head += b"\r\n"
        pieces = (head + body,) if len(body) <= JOIN_UP_TO else (head, body)
        rendered = (now, min(fresh.expires, fresh.born + age + 1), entry, pieces)
        if entry.variant not in self._rendered.get(url, ((), ()))[1]:
            self._rendered_bytes += (size := len(url) + len(pieces[0]) + _RENDERING_OVERHEAD)
            if self._rendered_bytes > MAX_RENDERED_BYTES:
                self._rendered.clear()
                self._rendered_bytes = size
        self._rendered.setdefault(url, (entry.vary, {}))[1][entry.variant] = rendered
        return rendered


def _variant(shaped: Shaped, vary: Names) -> bytes:
    if (variant := shaped.variants.get(vary)) is None:
        variant = variant_of(vary, shaped.fields)
        if len(shaped.variants) < MAX_KNOWN_VARIANTS and len(variant) <= MAX_KNOWN_LENGTH:
            shaped.variants[vary] = variant
    return variant
