"""Whether one server of an origin should be sent requests.

Passively: a server that cannot be reached, or that fails several requests in a row, rests. After
each rest it is given one request, and is back if that succeeds. Actively: a server whose health
checks fail is out until one passes.
"""

import logging
import math
import time

from proxy.upstream.errors import LOG_INTERVAL

log = logging.getLogger(__name__)

FAILURES_TO_REST = 3
REST = 5.0
FAILED_CHECKS_TO_GO_OUT = 2


class Health:
    def __init__(self, server: str) -> None:
        self.has_alternatives = False
        """Being down changes nothing for an only server, so it is not logged."""
        self._server = server
        self._failures = 0
        self._resting_until = 0.0
        self._failed_checks = FAILED_CHECKS_TO_GO_OUT - 1  # A new server must pass its first.
        self._logged_down_at = -math.inf
        self._said_down = False

    @property
    def up(self) -> bool:
        return self._failures < FAILURES_TO_REST and not self.fails_checks

    @property
    def worth_trying(self) -> bool:
        return self.up or (not self.fails_checks and time.monotonic() >= self._resting_until)

    @property
    def fails_checks(self) -> bool:
        return self._failed_checks >= FAILED_CHECKS_TO_GO_OUT

    def chosen(self) -> None:
        if self._failures >= FAILURES_TO_REST:
            self._resting_until = time.monotonic() + REST

    def succeeded(self) -> None:
        if self._failures:
            self._failures = 0
            self._log_if_back()

    def failed(self, cause: str, unreachable: bool = False) -> None:
        self._failures += FAILURES_TO_REST if unreachable else 1
        if self._failures >= FAILURES_TO_REST:
            self._resting_until = time.monotonic() + REST
            if self.has_alternatives:
                self._log_down(cause)

    def check_passed(self) -> None:
        self._failed_checks = self._failures = 0
        self._log_if_back()

    def check_failed(self, cause: str) -> None:
        self._failed_checks += 1
        if self.fails_checks:
            self._log_down(f"its health check failed: {cause}")

    def checks_ended(self) -> None:
        self._failed_checks = FAILED_CHECKS_TO_GO_OUT - 1
        self._log_if_back()

    def _log_down(self, cause: str) -> None:
        if not self._said_down and time.monotonic() - self._logged_down_at > LOG_INTERVAL:
            self._said_down, self._logged_down_at = True, time.monotonic()
            log.warning("server %s is down: %s", self._server, cause)

    def _log_if_back(self) -> None:
        if self._said_down and self.up:
            self._said_down = False
            log.info("server %s is up again", self._server)
