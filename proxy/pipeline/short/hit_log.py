"""Logging the hits of one turn of the event loop together, which takes half the time.

Between two hits, the system calls push the code that makes a line out of the processor's caches.
"""

from time import perf_counter

from proxy.config.route import Route
from proxy.http.message import Request
from proxy.pipeline.context import Context
from proxy.pipeline.short.profiles import Profile
from proxy.reporting.record import RequestRecord
from proxy.rules.fields import pick_fields
from proxy.rules.names import LOGGED
from proxy.rules.scanner import Summarized
from proxy.rules.senders import Sender
from proxy.stores.entry import Entry

MAX_WAITING = 64

LoggedHit = tuple[bytes, Summarized, bytes, bool, Profile, Route, Entry, int, int]
"""The read and its head, the client's address and whether it has TLS, what the request was given,
and the status and the bytes of body that were sent."""


class HitLog:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._waiting: list[LoggedHit] = []

    def add(self, hit: LoggedHit) -> None:
        if not self._waiting:
            self._context.loop.call_soon(self._write)
        self._waiting.append(hit)
        if len(self._waiting) >= MAX_WAITING:
            self._write()

    def _write(self) -> None:
        hits, self._waiting = self._waiting, []
        router, add = self._context.router, self._context.access_log.add
        for data, head, client, secure, profile, route, entry, status, sent in hits:
            method, target, version, _, start, _ = head
            fields = pick_fields(data, start, LOGGED)
            if profile.is_trusted:
                sender = router.sender_of(fields, client, secure)
            else:
                sender = Sender(client, profile.sender.scheme, profile.sender.host)
            shaped = profile[route].fields
            record = RequestRecord(sender, route.name, perf_counter(), shaped, "hit", None, entry)
            add(Request(method, target, fields, client, secure, version), record, status, sent)
