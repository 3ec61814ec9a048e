"""Predictors that give no advice, and nonsense."""

import math
from typing import ClassVar

from parsicache import Predictor


class Constant(Predictor):
    answers: ClassVar = [math.nan]

    def observe(self, key, size, now):
        pass

    def predict(self, keys, now):
        return self.context.rng.choice(self.answers, len(keys))

    predict_with_newcomer = predict


class Wild(Constant):
    answers: ClassVar = [math.nan, math.inf, -math.inf, -1e300, 0, 1, 2, 3, 1e300]
