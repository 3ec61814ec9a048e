"""What a policy is told, and what it must answer."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any, ClassVar

from policies.capacity import Capacity
from policies.errors import InputError
from policies.keys import Key
from policies.tables.ordered import OrderedTable

MAX_KEYS = 2**30 - 1
"""More than any cache holds, yet small enough for Python's fast integer comparison."""

MAX_REQUEUED = 2048
"""Keys that one eviction may pass over because they were hit. After that it takes the next, so
that a large live cache never stalls."""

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
    new_table: Callable[[], MutableMapping[Key, Any]] = dict
    """Makes a large table whose order does not matter."""
    new_ordered_table: Callable[[], OrderedTable] = OrderedDict
    """Makes one whose keys are taken out oldest first."""


class Policy(ABC):
    """Chooses victims. The capacity loop decides when one is needed.

    A miss runs `candidates` (if the cache is full), then `miss`, then `evict` until there is room,
    then `insert`. In the live proxy any other call may come between `candidates` and `miss`.
    Sizes are in the capacity's unit: 1 when it counts objects.

    Two parts are optional, and a policy takes one up by defining its method: `declines` and
    `answered_late`.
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

    @classmethod
    def may_decline(cls) -> bool:
        return cls.declines is not Policy.declines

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

        `answers` names residents only, holds no NaN, and may be empty. A proxy that is short of
        memory or disk calls this although the capacity is not reached.
        """

    def candidates(self, incoming: Key) -> Sequence[Key]:
        """The residents to ask the oracle about. Those past the budget are dropped.

        A policy that defines `declines` may put `incoming` first. It counts against the budget.
        """
        return ()

    def miss(self, key: Key, size: int, answers: Answers) -> None:  # noqa: B027
        """Called once a miss, before any eviction, even if `key` is too large to enter."""

    def declines(self, incoming: Key, size: int, needed: int, answers: Answers) -> bool:
        """Whether to serve `incoming` without storing it, rather than free `needed` bytes for it.

        It is called after `miss`, and only once objects of different sizes have been seen: until
        then the paper's model holds, in which every miss is admitted. Here and in `miss`, `answers`
        includes `incoming` if it was asked about.
        """
        return False

    def answered_late(self, answers: Answers) -> None:  # noqa: B027
        """Answers that no miss used: they came after the timeout, or its object was not cacheable.

        They name residents only, which may have been hit since they were asked about.
        """


def saves_bytes(save: str, policy: str) -> bool:
    """Reads the `save` parameter of a policy that can spare its origin requests or bytes."""
    if save not in ("requests", "bytes"):
        raise InputError(f"policy {policy}: save must be requests or bytes, not {save!r}")
    return save == "bytes"
