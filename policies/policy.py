"""What a policy is told, and what it must answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import ClassVar

from policies.capacity import Capacity
from policies.keys import Key

MAX_KEYS = 2**30 - 1
"""More than any cache holds, yet small enough for Python's fast integer comparison."""

Answers = Mapping[Key, float]
"""For each key, the predicted number of requests until its next one. Larger is a better victim."""


@dataclass(frozen=True, slots=True)
class PolicyContext:
    """What a policy is built with. `rng` must be its only source of randomness."""

    capacity: Capacity
    budget: int
    rng: Random
    future: Sequence[Key] | None = None
    """The whole trace, for offline policies alone."""
    max_keys: int = MAX_KEYS
    """The cache never holds more keys than this, whatever their sizes."""
    new_table: Callable[[], MutableMapping[Key, int]] = dict
    """Makes a large table whose order does not matter."""


class Policy(ABC):
    """Chooses victims. The capacity loop decides when one is needed.

    A miss runs `candidates` (if the cache is full), then `miss`, then `evict` until there is room,
    then `insert`. In the live proxy any other call may come between `candidates` and `miss`.
    Sizes are in the capacity's unit: 1 when it counts objects.
    """

    budgeted: ClassVar[bool] = True
    """False for a policy whose candidates must not be cut to the budget."""
    charged_per_request: ClassVar[bool] = False
    """True for one that needs a prediction for every key: the paper counts a query a request."""
    offline: ClassVar[bool] = False
    """True for a policy that reads `context.future`, which only the simulator has."""

    fallbacks = 0
    """Evictions for which predictions were set aside to keep a guarantee."""

    def __init__(self, context: PolicyContext) -> None:
        self.context = context

    @classmethod
    def asks(cls) -> bool:
        return cls.candidates is not Policy.candidates

    @abstractmethod
    def insert(self, key: Key, size: int) -> None:
        """`key` has entered the cache."""

    @abstractmethod
    def hit(self, key: Key) -> None:
        """A resident was requested."""

    @abstractmethod
    def remove(self, key: Key) -> None:
        """A resident has left for another cause than eviction: a purge, or expiry."""

    @abstractmethod
    def evict(self, incoming: Key, answers: Answers) -> Key:
        """Choose a resident, forget it, and return it.

        `answers` names residents only, holds no NaN, and may be empty.
        """

    def candidates(self, incoming: Key) -> Sequence[Key]:
        """The residents to ask the oracle about. Those past the budget are dropped."""
        return ()

    def miss(self, key: Key, size: int, answers: Answers) -> None:  # noqa: B027
        """Called once a miss, before any eviction, even if `key` is too large to enter."""
