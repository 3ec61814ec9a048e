"""A fresh hit, whole or as a 304, answered at once: with no task and no response object.

This is no second cache. It reads the same catalog under the same rules, builds its bytes from the
same parts as `answers.py`, and leaves to the pipeline whatever it cannot answer so.
"""

import time

from proxy.config.router import Routed
from proxy.http.message import Request
from proxy.pipeline import responses
from proxy.pipeline.context import Context
from proxy.reporting.trail import Trail
from proxy.rules.fields import Fields
from proxy.rules.names import CONDITIONAL, DIRECTED, FOR_ORIGIN
from proxy.rules.reuse import Verdict, judge, request_directives
from proxy.rules.validation import not_modified


class FastPath:
    def __init__(self, context: Context) -> None:
        self._catalog, self._find = context.catalog, context.catalog.table.find
        self._body_at_hand = context.catalog.bodies.at_hand
        self._clock = context.clock.now
        self._backlog = context.buffers.backlog
        self._counters = context.counters
        self._access_log = context.access_log

    def answer(self, request: Request, routed: Routed) -> tuple[bytes, bytes] | None:
        """The response's head, without the empty line, and its body. `request` has no body."""
        route, fields = routed.route, routed.fields
        if routed.passes or request.method not in (b"GET", b"HEAD"):
            return None
        entry = self._find(routed.url, fields)
        if entry is None or entry.rules != route.rules or entry.status == 204:
            return None
        kinds, fresh, now = fields.kinds, entry.freshness, self._clock()
        if kinds & (entry.refused_traits | FOR_ORIGIN) or not fresh.born <= now < fresh.expires:
            return None
        if kinds & DIRECTED and judge(fresh, request_directives(fields), now) is not Verdict.FRESH:
            return None
        if (body := self._body_at_hand(entry)) is None or b"range" in fields.values:
            return None
        if self._backlog.is_tight and not self._catalog.bodies.goes_whole(entry):
            return None

        status, head = entry.status, entry.head
        if kinds & CONDITIONAL and not_modified(fields, status, stored := Fields.of_head(head)):
            status, body = 304, b""
            head = responses.not_modified_head(stored) + responses.HIT % (now - fresh.born)
        else:
            head = responses.WHOLE_HIT % (head, entry.size, now - fresh.born)
            body = body if request.method == b"GET" else b""
        if route.response_edits.lines:
            head = route.edited_head(status, head)
        self._catalog.hit(entry)
        self._counters.fast_hits += 1
        if self._access_log.path is not None:
            trail = Trail(routed.sender, route.name, time.perf_counter(), fields, entry=entry)
            self._access_log.record(request, trail, status, len(body))
        return head, body
