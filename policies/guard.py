"""Guard (NeurIPS 2025, arXiv 2507.16242): BlindOracle, made robust at no cost when it is right."""

from collections import OrderedDict
from collections.abc import Sequence

from policies.keys import Key
from policies.policy import Answers, Policy, PolicyContext


class Guard(Policy):
    """Evicts the unguarded key that is predicted to return last.

    A phase begins at an eviction when no *old* key is left, and makes every resident old and
    unguarded. A key stops being old when it is requested or leaves. One that returns within the
    phase that evicted it shows a wrong prediction. It then takes the place of a random old key,
    and is guarded until the phase ends.

    With perfect predictions it equals Belady. With any, it is (2H(k-1) + 2)-competitive.
    """

    budgeted = False
    charged_per_request = True

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._unguarded: OrderedDict[Key, None] = OrderedDict()
        """The least recently used first. That one goes if there are no answers."""
        self._guarded: dict[Key, None] = {}
        self._evicted: OrderedDict[Key, None] = OrderedDict()
        """In this phase."""
        self._old: list[Key] = []
        self._place_in_old: dict[Key, int] = {}

    def candidates(self, incoming: Key) -> Sequence[Key]:
        if not self._old:
            return [*self._unguarded, *self._guarded]
        return () if incoming in self._evicted else list(self._unguarded)

    def evict(self, incoming: Key, answers: Answers) -> Key:
        if not self._old:
            self._begin_phase()
        if incoming in self._evicted:
            self.fallbacks += 1
            victim = self._old[int(self.context.rng.random() * len(self._old))]
        else:
            answered = (key for key in answers if key in self._unguarded)
            victim = max(answered, key=answers.__getitem__, default=next(iter(self._unguarded)))
        self.remove(victim)
        self._evicted[victim] = None
        if len(self._evicted) > self.context.max_keys:
            self._evicted.popitem(last=False)
        return victim

    def insert(self, key: Key, size: int) -> None:
        if key in self._evicted:
            del self._evicted[key]
            self._guarded[key] = None
        else:
            self._unguarded[key] = None

    def hit(self, key: Key) -> None:
        self._drop_from_old(key)
        if key in self._unguarded:
            self._unguarded.move_to_end(key)

    def remove(self, key: Key) -> None:
        self._drop_from_old(key)
        del (self._guarded if key in self._guarded else self._unguarded)[key]

    def _begin_phase(self) -> None:
        self._unguarded.update(self._guarded)
        self._guarded.clear()
        self._evicted.clear()
        self._old = list(self._unguarded)
        self._place_in_old = {key: place for place, key in enumerate(self._old)}

    def _drop_from_old(self, key: Key) -> None:
        if (place := self._place_in_old.pop(key, None)) is None:
            return
        if (last := self._old.pop()) != key:
            self._old[place], self._place_in_old[last] = last, place
