"""How much of an answer comes from the key's request rate, and how much from the network.

Where requests come at random, the rate is all there is to know, and the network only adds noise.
Where recency or loops matter, the rate misleads. So some queries become *trials*: their waits are
kept, and later it is noted which keys have returned. A logistic regression of that on the waits'
logarithms says how much each tells that the others do not.

There are three waits: the network's, the rate's, and the slow rate's, which is best while
popularity stays as it is.
"""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from oracle_service.predictors.learned.hazards import Doubles
from policies.keys import Key

FIRST_SLOW_PART = 0.3
FIRST_SHARE = 0.8
"""An untrained network knows less than the rate does. It is divided by the spread of sizes."""
RATE_STRETCH = 3.0
"""The rate's wait is lengthened by this. A policy counts an answer down as time passes, but a key
that comes at random gets no nearer."""
HORIZON = 2
"""A trial lasts for this many times k requests."""
KEYS_A_TRIAL, MAX_OPEN_TRIALS = 8, 512
TRIALS_A_SPACING, MAX_SPACING = 48, 64
"""At first every query is a trial. They grow further apart, since the share changes slowly."""
OUTCOMES_KEPT, OUTCOMES_A_FIT = 2048, 256
SMOOTHING = 0.3
_RIDGE = np.diag([0.01, 1, 1, 1])
_MAX_STEP = 1.0

_Waits = Sequence[Sequence[float]]
"""A row for each kind of wait, and a column for each key."""


class Blend:
    """An answer is a weighted geometric mean of the three waits."""

    def __init__(self) -> None:
        self.spacing = 1
        """The queries from one trial to the next."""
        self._rates_share, self._slow_part = FIRST_SHARE, FIRST_SLOW_PART
        self._open: deque[tuple[int, Sequence[Key], _Waits]] = deque()
        self._outcomes = np.zeros((OUTCOMES_KEPT, 4))
        """A ring of the waits' logarithms, and 1 if the key did not return."""
        self._unfitted: list[tuple[float, ...]] = []
        self._trials = self._fitted = 0
        self._coefficients, self._horizon = np.zeros(4), 0.0

    @property
    def shares(self) -> list[float]:
        """The weights of the rate and of the slow rate. The network has the rest."""
        return [self._rates_share * (1 - self._slow_part), self._rates_share * self._slow_part]

    def answers(self, waits: Doubles) -> list[float]:
        change = np.dot(self.shares, np.log(RATE_STRETCH * waits[1:] / waits[0]))
        blended: list[float] = (waits[0] * np.exp(change)).tolist()
        return blended

    def size_up(self, k: float, spread: float) -> None:
        """Take note of the number of residents, and of how much their sizes differ."""
        self._horizon = HORIZON * k
        if not self._fitted:
            self._rates_share = FIRST_SHARE / spread

    def add_trial(
        self, now: int, keys: Sequence[Key], waits: _Waits, last_request: Callable[[Key], float]
    ) -> None:
        """Open a trial of these residents, and close those that have lasted long enough."""
        trials = self._open
        while trials and now - trials[0][0] > self._horizon:
            began, tried, their_waits = trials.popleft()
            stayed_away = [last_request(key) < began for key in tried]
            self._unfitted += zip(*their_waits, stayed_away, strict=False)  # A kernel pads rows.
            if len(self._unfitted) >= OUTCOMES_A_FIT:
                self._fit()
                self._follow_fit()
        if not trials or now - trials[-1][0] >= self._horizon / MAX_OPEN_TRIALS:
            trials.append((now, keys, waits))
        self._trials += 1
        self.spacing = min(MAX_SPACING, 1 + self._trials // TRIALS_A_SPACING)

    def _fit(self) -> None:
        """Take in the new outcomes, and make one step of Newton's method."""
        new, self._unfitted = np.array(self._unfitted), []
        new[:, :3] = np.log(new[:, :3])
        self._outcomes[(self._fitted + np.arange(len(new))) % OUTCOMES_KEPT] = new
        self._fitted += len(new)
        *logarithms, stayed_away = self._outcomes[: self._fitted].T
        inputs = np.array([np.ones(len(stayed_away)), *(x - x.mean() for x in logarithms)])
        chances = (1 + np.tanh(self._coefficients @ inputs / 2)) / 2
        curvature = (inputs * (chances * (1 - chances))) @ inputs.T + _RIDGE
        slope = inputs @ (stayed_away - chances) - _RIDGE @ self._coefficients
        step = np.linalg.solve(curvature, slope)
        self._coefficients += step / max(1, np.abs(step).max() / _MAX_STEP)

    def _follow_fit(self) -> None:
        _, network, rate, slow_rate = self._coefficients.tolist()
        if (rates := rate + slow_rate) > 0:
            # Cubed, since too much of the rates costs more than too little does.
            share = (rates / (max(0, network) + rates)) ** 3
            self._rates_share = _towards(self._rates_share, share)
            self._slow_part = _towards(self._slow_part, min(1, max(0, slow_rate / rates)))
        elif network > 0:
            self._rates_share = _towards(self._rates_share, 0)


def _towards(old: float, new: float) -> float:
    """A smoothed step. It is rounded, so that it does not hang on a processor's last bits."""
    return round(old + SMOOTHING * (new - old), 3)
