"""The marking policies that came before the paper, with a prediction for every unmarked key."""

import math
from abc import abstractmethod
from collections.abc import Sequence

from policies.keys import Key
from policies.paper.marking import Marking

_EULER = 0.5772156649


class PredictiveMarker(Marking):
    """Trusts the oracle for the first evictions of a chain, and goes on at random."""

    budgeted = False
    charged_per_request = True

    @abstractmethod
    def trusted_evictions(self) -> float: ...

    def distrusts(self, position: int) -> bool:
        return position + 1 > self.trusted_evictions()

    def candidates(self, incoming: Key) -> Sequence[Key]:
        return () if self.distrusts(self.chain_position(incoming)) else self.unmarked()


class LvMarker(PredictiveMarker):
    """Lykouris and Vassilvitskii (2018): the first H(k) evictions."""

    def trusted_evictions(self) -> float:
        return math.log(self.residents) + _EULER + 1 / (2 * self.residents)


class RohatgiMarker(PredictiveMarker):
    """Rohatgi (2020): only the eviction for a clean key."""

    def trusted_evictions(self) -> float:
        return 1
