"""Algorithm 2 of "Parsimonious Learning-Augmented Caching" (Im et al., 2022)."""

from collections.abc import Sequence

from policies.errors import InputError
from policies.keys import Key
from policies.paper.marking import Marking
from policies.policy import Answers, PolicyContext


class NaiveQuery(Marking):
    """Evicts at random until fewer than εk keys are unmarked, then asks about all of those, once.

    Its limit is εk queries a phase, not a budget for each miss.
    """

    budgeted = False

    def __init__(self, context: PolicyContext, *, epsilon: float = 0.1) -> None:
        super().__init__(context)
        if not 0 < epsilon <= 1:
            raise InputError(f"policy naive-query: epsilon must be in (0, 1], not {epsilon}")
        self._epsilon = epsilon
        self._asked_in_phase = 0
        self._ranked: list[Key] = []  # This phase's answers, the furthest last.

    def candidates(self, incoming: Key) -> Sequence[Key]:
        self.chain_position(incoming)
        plenty = self.unmarked_count >= self._epsilon * self.residents
        if plenty or self._asked_in_phase == self.phases:
            return ()
        self._asked_in_phase = self.phases
        return self.unmarked()

    def begin_phase(self) -> None:
        super().begin_phase()
        self._ranked = []

    def miss(self, key: Key, size: int, answers: Answers) -> None:
        super().miss(key, size, answers)
        if answers:
            self._ranked = sorted(answers, key=answers.__getitem__)

    def choose(self, position: int, answers: Answers) -> Key:
        while self._ranked:
            if self.is_unmarked(key := self._ranked.pop()):
                return key
        return super().choose(position, {})
