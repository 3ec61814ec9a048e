"""The account that keeps `pooled-query` within a margin of a policy that needs no oracle.

With k the most residents at any time, misses <= 1.02 * the shadow's misses + 1.1 k + 11. The proof
follows three numbers:

- The *debt* D is the number of keys that the shadow holds and the real cache does not.
- The *balance* B starts at 0. It gains 1.02 when the shadow misses, and loses 1 when the real cache
  misses. It is capped at the larger of D and the number of residents.
- The *slack* is B + 1.1 k + 10 - D.

The slack is at least 0 after every request:

1. It starts positive, and capping B never makes it negative.
2. Predictions may choose the victims, or decline the newcomer, only if it is at least 0 afterwards.
   This check uses the present number of residents for k, which is stricter.
3. Otherwise the real cache follows the shadow. It stores the newcomer only if the shadow holds it.
   It evicts only keys that the shadow does not hold, and there are always enough of those. If the
   shadow had a hit, B and D both fall by 1. If it missed too, B gains 0.02 and D does not rise.
4. If only the shadow misses, B gains 1.02 and D does not rise.

So B >= -1.1 k - 10. Also B <= 1.02 * the shadow's misses - the real misses, and the bound follows.
"""

from collections.abc import Callable

from policies.keys import Key
from policies.policy import Policy
from policies.shadow import Shadow

PREMIUM = 1.02
"""Our misses for each of the shadow's that the ledger allows."""
CREDIT_A_RESIDENT, FIXED_CREDIT = 1.1, 10


class Ledger(Shadow):
    """A shadow, with the balance of its misses against the real cache's.

    Each key that the shadow holds and the real cache lacks may yet cost a miss, so it is a debt.
    The unit is the request or, with `in_bytes`, the byte.
    """

    def __init__(self, policy: Policy, real_size: Callable[[Key], int], in_bytes: bool) -> None:
        super().__init__(policy, real_size)
        self._in_bytes = in_bytes
        self._balance = 0.0
        self._resident_count = self._resident_size = 0

    def hit(self, key: Key) -> None:
        """The real cache has had a hit."""
        if key in self.surplus:
            self._run_shadow(key, self.surplus[key])
        else:
            self.cache.hit(key)

    def miss(self, key: Key, size: int) -> None:
        self._run_shadow(key, size)
        self._balance -= size if self._in_bytes else 1

    def inserted(self, key: Key, size: int) -> None:
        """The real cache has admitted `key`, which the shadow may have declined."""
        if key not in self.cache.weights:
            self._add_surplus(key, size)
        self._resident_count += 1
        self._resident_size += size

    def left(self, key: Key, size: int, was_evicted: bool) -> None:
        (self.evicted if was_evicted else self.removed)(key)
        self._resident_count -= 1
        self._resident_size -= size

    def holds(self, key: Key) -> bool:
        """Whether the shadow does."""
        return key in self.cache.weights

    def cost(self, key: Key) -> int:
        """What the real cache comes to owe by going without `key`."""
        return self.cache.weights.get(key, 0) if self._in_bytes else key in self.cache.weights

    def can_afford(self, victim: Key, incoming: Key) -> bool:
        """Evicting `victim`, while the newcomer pays off whatever debt it was."""
        return self.slack() + self.cost(incoming) >= self.cost(victim)

    def slack(self) -> float:
        """What would be left of the balance and the credit once every debt was paid."""
        credit = CREDIT_A_RESIDENT * self._cacheful() + FIXED_CREDIT
        return self._balance + credit - self._debt()

    def _cacheful(self) -> int:
        return self.cache.capacity.amount if self._in_bytes else self._resident_count

    def _debt(self) -> int:
        shadow = self.cache
        if self._in_bytes:
            return shadow.capacity.amount - shadow.free - self._resident_size + self.surplus_size
        return len(shadow.weights) - self._resident_count + len(self.surplus)

    def _run_shadow(self, key: Key, size: int) -> None:
        if self.request(key, size) is not None:
            # Savings are capped, so that a long good spell cannot pay for a long bad one.
            earned = PREMIUM * (size if self._in_bytes else 1)
            self._balance = min(self._balance + earned, max(self._cacheful(), self._debt()))
