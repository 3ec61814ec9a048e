"""How a fetch can fail, and how the operator hears of it."""

import logging
import time

from proxy.http.message import Request

log = logging.getLogger(__name__)

ERROR_KINDS = ("unreachable", "tls", "timeout", "closed", "malformed", "busy")
BROKEN_UPLOAD = "not-at-fault"
LOG_INTERVAL = 10.0
"""Seconds between two lines in the log about one kind of failure."""
_MAX_LOGGED_PATH = 200


class OriginError(Exception):
    def __init__(
        self, kind: str, text: str, unanswered: bool = False, unsent: bool = False
    ) -> None:
        super().__init__(text)
        self.kind = kind
        self.unanswered = unanswered
        """The connection closed before any byte of a response, as an idle one may at any time."""
        self.unsent = unsent
        """No byte of the request was sent, or read from the client."""

    @property
    def status(self) -> int:
        return {"timeout": 504, "busy": 503, BROKEN_UPLOAD: 400}.get(self.kind, 502)


class Failures:
    """Counts every failure, and logs a few of each kind."""

    def __init__(self) -> None:
        self.counts = dict.fromkeys(ERROR_KINDS, 0)
        self._quiet_until: dict[str, float] = {}
        self._unlogged: dict[str, int] = {}

    def record(self, server: str, request: Request, error: OriginError) -> None:
        if error.kind in self.counts:
            self.counts[error.kind] += 1
            cause = f" ({error.__cause__})" if error.__cause__ else ""
            self._log(error.kind, server, request, f"{error}{cause}")

    def record_status(self, server: str, request: Request, status: int) -> None:
        """A 5xx is the origin's own answer, so it is logged and not counted."""
        self._log("status", server, request, f"it answered {status}")

    def _log(self, kind: str, server: str, request: Request, text: str) -> None:
        now, unlogged = time.monotonic(), self._unlogged.pop(kind, 0)
        if now < self._quiet_until.get(kind, now):
            self._unlogged[kind] = unlogged + 1
            return
        self._quiet_until[kind] = now + LOG_INTERVAL
        # The query may hold secrets, and the rest may hold anything.
        path = ascii(request.target.partition(b"?")[0][:_MAX_LOGGED_PATH].decode("latin-1"))
        more = f"; {unlogged:,} more such failures were not logged" if unlogged else ""
        log.warning(
            "origin %s failed on %s %s: %s%s", server, request.method.decode(), path, text, more
        )
