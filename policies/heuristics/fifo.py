"""First in, first out."""

from policies.heuristics.lru import Lru
from policies.keys import Key


class Fifo(Lru):
    """Evicts the key that entered first."""

    def hit(self, key: Key) -> None:
        pass
