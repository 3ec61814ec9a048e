"""First in, first out."""

from policies.keys import Key
from policies.lru import Lru


class Fifo(Lru):
    """Evicts the key that entered first."""

    def hit(self, key: Key) -> None:
        pass
