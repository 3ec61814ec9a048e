"""How much of an answer comes from the key's request rate, and how much from the network.

Where requests come at random, the rate is all there is to know, and the network only adds noise.
Where recency or loops matter, the rate misleads. So some queries become *trials*: both waits are
kept, and later it is noted which keys have returned. A logistic regression of that on the two
logarithms says how much each wait tells that the other does not.
"""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from policies.keys import Key

FIRST_SHARE = 0.8
"""An untrained network knows less than the rate does. It is divided by the spread of sizes."""
RATE_STRETCH = 3.0
"""The rate's wait is lengthened by this. A policy counts an answer down as time passes, but a key
that comes at random gets no nearer."""
HORIZON = 2
"""A trial lasts for this many times k requests."""
KEYS_A_TRIAL, MAX_OPEN_TRIALS = 8, 512
TRIALS_A_SPACING, MAX_SPACING = 64, 32
"""At first every query is a trial. They grow further apart, since the share changes slowly."""
OUTCOMES_KEPT, OUTCOMES_A_FIT = 4096, 256
SMOOTHING = 0.3
_RIDGE = np.diag([0.01, 1, 1])
_MAX_STEP = 1.0

_Trial = tuple[int, Sequence[Key], Sequence[float], Sequence[float]]


class Blend:
    """An answer is network^(1 - share) * (RATE_STRETCH * rate)^share, of the two waits."""

    def __init__(self) -> None:
        self.share = FIRST_SHARE
        self.spacing = 1
        """The queries from one trial to the next."""
        self._open: deque[_Trial] = deque()
        self._outcomes = np.zeros((OUTCOMES_KEPT, 3))
        """A ring of the network's wait, the rate's, and 1 if the key did not return."""
        self._unfitted: list[tuple[float, float, bool]] = []
        self._trials = self._fitted = 0
        self._coefficients, self._horizon = np.zeros(3), 0.0

    def size_up(self, k: float, spread: float) -> None:
        """Take note of the number of residents, and of how much their sizes differ."""
        self._horizon = HORIZON * k
        if not self._fitted:
            self.share = FIRST_SHARE / spread

    def add_trial(self, trial: _Trial, last_request: Callable[[Key], float]) -> None:
        """Open a trial: the time, some residents, the network's waits, and the rate's.

        Those that have lasted long enough are closed, by the time of each key's last request.
        """
        now, horizon, trials = trial[0], self._horizon, self._open
        while trials and now - trials[0][0] > horizon:
            began, keys, by_network, by_rate = trials.popleft()
            stayed_away = [last_request(key) < began for key in keys]
            self._unfitted += zip(by_network, by_rate, stayed_away, strict=True)
            if len(self._unfitted) >= OUTCOMES_A_FIT:
                self._fit()
        if not trials or now - trials[-1][0] >= horizon / MAX_OPEN_TRIALS:
            trials.append(trial)
        self._trials += 1
        self.spacing = min(MAX_SPACING, 1 + self._trials // TRIALS_A_SPACING)

    def _fit(self) -> None:
        """Take in the new outcomes, and make one step of Newton's method."""
        new, self._unfitted = np.array(self._unfitted), []
        new[:, :2] = np.log(new[:, :2])
        self._outcomes[(self._fitted + np.arange(len(new))) % OUTCOMES_KEPT] = new
        self._fitted += len(new)
        *logarithms, stayed_away = self._outcomes[: self._fitted].T
        inputs = np.array([np.ones(len(stayed_away)), *(x - x.mean() for x in logarithms)])
        chances = (1 + np.tanh(self._coefficients @ inputs / 2)) / 2
        curvature = (inputs * (chances * (1 - chances))) @ inputs.T + _RIDGE
        slope = inputs @ (stayed_away - chances) - _RIDGE @ self._coefficients
        step = np.linalg.solve(curvature, slope)
        self._coefficients += step / max(1, np.abs(step).max() / _MAX_STEP)
        network, rate = np.maximum(self._coefficients[1:], 0).tolist()
        if network + rate > 0:
            # Squared, since too much of the rate costs more than too little does.
            share = self.share + SMOOTHING * ((rate / (network + rate)) ** 2 - self.share)
            self.share = round(share, 3)  # So that it does not hang on a processor's rounding.
