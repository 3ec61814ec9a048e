"""Logging the hits of one turn of the event loop together, which takes half the time.

Between two hits, the system calls push the code that makes a line out of the processor's caches.
"""

from time import perf_counter

from proxy.config.route import Route
from proxy.http.message import Request
from proxy.pipeline.context import Context
from proxy.pipeline.short.profiles import Profile
from proxy.reporting.log_lines import combined, combined_line, common_time
from proxy.reporting.record import RequestRecord
from proxy.rules.fields import field_value, pick_fields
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
        log = self._context.access_log
        if log.format is combined and log.credentials is None:
            log.add_lines(self._combined_lines(hits))
        else:
            log.add_lines(list(map(self._line, hits)))

    def _combined_lines(self, hits: list[LoggedHit]) -> list[bytes]:
        """This format needs neither a request nor a record to be made."""
        lines, when, sender_of = [], common_time(), self._context.router.sender_of
        for data, head, client, secure, profile, _, _, status, sent in hits:
            method, target, version, _, start, _ = head
            if profile.is_trusted:
                client = sender_of(pick_fields(data, start, LOGGED), client, secure).address
            first_line = b"%b %b HTTP/%b" % (method, target, version.encode())
            referer = field_value(data, start, b"referer", b"-")
            agent = field_value(data, start, b"user-agent", b"-")
            lines.append(combined_line(client, when, first_line, status, sent, referer, agent))
        return lines

    def _line(self, hit: LoggedHit) -> bytes:
        data, head, client, secure, profile, route, entry, status, sent = hit
        method, target, version, _, start, _ = head
        fields = pick_fields(data, start, LOGGED)
        if profile.is_trusted:
            sender = self._context.router.sender_of(fields, client, secure)
        else:
            sender = Sender(client, profile.sender.scheme, profile.sender.host)
        shaped = profile[route].fields
        record = RequestRecord(sender, route.name, perf_counter(), shaped, "hit", None, entry)
        request = Request(method, target, fields, client, secure, version)
        return self._context.access_log.line(request, record, status, sent)
