"""AdaptiveQuery-b: Algorithm 3 of "Parsimonious Learning-Augmented Caching" (Im et al., 2022)."""

import math
from collections.abc import Sequence

from policies.keys import Key
from policies.paper.marking import Marking
from policies.policy import PolicyContext


class AdaptiveQuery(Marking):
    """Asks about b random unmarked keys, and evicts the one predicted to return last.

    With `fallback`, a chain longer than ln k goes on at random, which keeps the ratio in O(log k)
    whatever the oracle says.
    """

    def __init__(self, context: PolicyContext, *, fallback: bool = True) -> None:
        super().__init__(context)
        self._fallback = fallback

    def candidates(self, incoming: Key) -> Sequence[Key]:
        if self.distrusts(self.chain_position(incoming)):
            return ()
        return self.sample_unmarked(self.context.budget)

    def distrusts(self, position: int) -> bool:
        return self._fallback and position > math.log(self.residents)
