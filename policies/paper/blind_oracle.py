"""BlindOracle: Belady's rule on predictions, with no safeguard."""

from collections.abc import Sequence

from policies.heuristics.lru import Lru
from policies.keys import Key
from policies.policy import Answers


class BlindOracle(Lru):
    """Asks about every resident and evicts the furthest. With no answers it is LRU."""

    budgeted = False
    charged_per_request = True

    def candidates(self, incoming: Key) -> Sequence[Key]:
        return list(self._order)

    def evict(self, incoming: Key, answers: Answers) -> Key:
        if not answers:
            return super().evict(incoming, answers)
        victim = max(answers, key=answers.__getitem__)
        self.remove(victim)
        return victim
