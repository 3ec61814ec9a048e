"""Decides when a proxy stops asking its oracle, and when it may try again. The time is an argument.

One pause of the oracle makes every call under way time out, so calls that overlap count as one
failure. An oracle that is still replying is working through a burst, and is given longer.
"""

import logging
import math

log = logging.getLogger(__name__)

SILENCES_TO_OPEN = 3
LATE_TO_OPEN = 1.0
"""Seconds for which every answer may be late."""
FIRST_PAUSE, LONGEST_PAUSE = 0.1, 5.0
"""Seconds between probes. The pause doubles whenever the breaker opens soon after it closed."""
STEADY_AFTER = 10.0
FAULTS_TO_OPEN = 10
"""Calls in a row that the predictor may fail."""
LOGGED_IN_A_ROW, LOG_INTERVAL = 4, 60.0
"""A breaker that keeps opening for one reason is logged this often, and then once an interval."""


class Breaker:
    def __init__(self) -> None:
        self.closed = False
        """Calls are made. It starts open, until the oracle has first replied."""
        self._problem = ""
        self._silences = self._faults = self._repeats = 0
        self._logged_problem, self._logged_at, self._is_logged = "", -math.inf, False
        self._late_since: float | None = None
        self._last_reply = self._last_silence = self._closed_at = self._next_probe = -math.inf
        self._pause = FIRST_PAUSE

    def replied(self, now: float) -> None:
        self._last_reply = now

    def answered_in_time(self) -> None:
        self._silences, self._faults, self._late_since = 0, 0, None

    def predictor_failed(self, now: float) -> None:
        self._faults += 1
        if self.closed and self._faults >= FAULTS_TO_OPEN:
            self.open("its predictor gives no answers", now)

    def timed_out(self, sent: float, now: float) -> None:
        if not self.closed:
            return
        if self._late_since is None:
            self._late_since = now
        if sent >= max(self._last_reply, self._last_silence):
            self._silences, self._last_silence = self._silences + 1, now
        if self._silences >= SILENCES_TO_OPEN or now - self._late_since > LATE_TO_OPEN:
            self.open("its answers take longer than --oracle-timeout", now)

    def open(self, problem: str, now: float) -> None:
        if self.closed:
            flapping = now - self._closed_at < STEADY_AFTER and self._next_probe > -math.inf
            self._pause = min(2 * self._pause, LONGEST_PAUSE) if flapping else FIRST_PAUSE
            self._next_probe = now + self._pause
        if problem != self._problem:
            self._log_opening(problem, now)
        self.closed, self._problem = False, problem

    def close(self, now: float) -> None:
        if self._problem and self._is_logged:
            log.info("the oracle is back, and is asked again (breaker closed)")
        self.closed, self._problem, self._closed_at = True, "", now
        self.answered_in_time()

    def take_probe(self, now: float) -> bool:
        """Whether a probe is due. If so, the next one is due after a pause."""
        if self.closed or now < self._next_probe:
            return False
        self._next_probe = now + self._pause
        return True

    def _log_opening(self, problem: str, now: float) -> None:
        self._repeats = self._repeats + 1 if problem == self._logged_problem else 0
        self._is_logged = self._repeats < LOGGED_IN_A_ROW or now - self._logged_at >= LOG_INTERVAL
        if self._is_logged:
            self._logged_problem, self._logged_at = problem, now
            log.warning("oracle unavailable, evicting without it (breaker open): %s", problem)
