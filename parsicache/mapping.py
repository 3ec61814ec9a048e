"""`parsicache.Cache`: our policies and predictors as a mapping for any program's values."""

from collections.abc import Callable, Hashable, ItemsView, Iterator, MutableMapping, ValuesView
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from loadgen.traces.trace import DEFAULT_SIZE, Trace, object_target
from oracle_service.predictors.checked import original_errors
from oracle_service.predictors.registry import build_predictor, default_predictor
from parsicache.api import PredictorChoice, checked_trace, predictor_spec
from policies.capacity import Capacity
from policies.errors import InputError
from policies.keys import Key, key_of
from policies.policy import Policy
from policies.registry import (
    DEFAULT_BUDGET,
    DEFAULT_POLICY,
    DEFAULT_SEED,
    build_cache,
    parse_policy,
)
from policies.spec import spec_of_class

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")
_REQUIRED: Any = object()


@dataclass(slots=True)
class _Item(Generic[V]):
    value: V
    hashed: Key
    size: int


class Cache(MutableMapping[K, V]):
    """A mapping that evicts as `simulate` does. Like cachetools' own, it is not thread-safe.

    A request is a look-up that finds its key, or an assignment. A look-up that fails, `in` and
    iteration change nothing, so a failed look-up and the assignment after it are one miss.
    """

    def __init__(
        self,
        capacity: int | str,
        *,
        policy: str | type[Policy] = DEFAULT_POLICY,
        predictor: PredictorChoice = None,
        budget: int = DEFAULT_BUDGET,
        seed: int = DEFAULT_SEED,
        getsizeof: Callable[[V], int] | None = None,
        future: Trace | None = None,
    ) -> None:
        """`getsizeof` gives a value's bytes. `future` is for a clairvoyant policy or predictor."""
        room = Capacity.parse(str(capacity))
        if room.in_bytes and getsizeof is None:
            raise InputError(f"capacity {capacity} is in bytes, so give getsizeof, such as len")
        spec = parse_policy(policy) if isinstance(policy, str) else spec_of_class(policy, Policy)
        model = predictor_spec(predictor) or default_predictor(spec.text)
        asks, keys = spec.factory.asks(), None if future is None else checked_trace(future).keys
        reads_ahead = spec.factory.offline or (asks and model.factory.clairvoyant)
        if keys is None and reads_ahead:
            raise InputError("a clairvoyant policy or predictor needs the trace as `future`")
        self._cache = build_cache(spec, room, budget if spec.factory.budgeted else 0, seed, keys)
        with original_errors():
            self._predictor = build_predictor(model, room, seed, future) if asks else None
        self._getsizeof = getsizeof
        self._future = future if reads_ahead else None
        self._charged_per_request = spec.factory.charged_per_request
        self._items: dict[K, _Item[V]] = {}
        self._keys: dict[Key, K] = {}
        self._keys_asked = 0
        self.hits = self.misses = 0

    @property
    def queries(self) -> int:
        """As in a `Result`."""
        return self.hits + self.misses if self._charged_per_request else self._keys_asked

    @property
    def evictions(self) -> int:
        return self._cache.evictions

    def __getitem__(self, key: K) -> V:
        self._hit(key, item := self._items[key])
        return item.value

    def __setitem__(self, key: K, value: V) -> None:
        """Store `value`, unless it is larger than the capacity or the policy declines it."""
        size = DEFAULT_SIZE if self._getsizeof is None else int(self._getsizeof(value))
        if size < 0:
            raise InputError(f"getsizeof must give 0 or more, not {size}")
        if (item := self._items.get(key)) is not None:
            if item.size == size:
                item.value = value
                self._hit(key, item)
                return
            del self[key]  # As in the proxy, an object whose size has changed is a new one.
        item = _Item(value, self._hash(key, size), size)
        for victim in self._admit(item):
            del self._items[self._keys.pop(victim)]
        if item.hashed in self._cache.weights:
            self._items[key], self._keys[item.hashed] = item, key
        self.misses += 1
        self._observe(item)

    def __delitem__(self, key: K) -> None:
        hashed = self._items.pop(key).hashed
        del self._keys[hashed]
        self._cache.remove(hashed)

    def __contains__(self, key: object) -> bool:
        return key in self._items

    def __iter__(self) -> Iterator[K]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return f"<parsicache.Cache of {len(self):,} items, capacity {self._cache.capacity}>"

    # The inherited forms of these would look each key up, which counts as a request.

    def items(self) -> ItemsView[K, V]:
        return {key: item.value for key, item in self._items.items()}.items()

    def values(self) -> ValuesView[V]:
        return dict(self.items()).values()

    def pop(self, key: K, default: Any = _REQUIRED) -> Any:
        if default is not _REQUIRED and key not in self._items:
            return default
        value = self._items[key].value
        del self[key]
        return value

    def popitem(self) -> tuple[K, V]:
        """Remove the item that was stored last."""
        if not self._items:
            raise KeyError("the cache is empty")
        key = next(reversed(self._items))
        return key, self.pop(key)

    def _hash(self, key: K, size: int) -> Key:
        """The key that a trace would give the policy, so that a trained predictor knows it."""
        if self._future is not None:
            return self._foreseen(key, self._future)
        hashed = key_of(object_target(_text_of(key), size if self._getsizeof else None).encode())
        while hashed in self._keys:  # Another key has the same text, as 1 and "1" do.
            hashed = key_of(b"%d" % hashed)
        return hashed

    def _foreseen(self, key: K, future: Trace) -> Key:
        """The key of the request that is due. Raises InputError if `key` does not stand for it."""
        if (place := self.hits + self.misses) >= len(future):
            raise InputError(f"`future` has only {place:,} requests")
        due = future[place]
        is_due = _text_of(key) in (due.text, due.name, str(due.key))
        if not is_due or self._keys.get(due.key, key) != key:
            raise InputError(f"request {place + 1:,} is for {key!r}, but `future` has {due.text!r}")
        return due.key

    def _hit(self, key: K, item: _Item[V]) -> None:
        if self._future is not None:
            self._foreseen(key, self._future)
        self._cache.hit(item.hashed)
        self.hits += 1
        self._observe(item)

    def _admit(self, item: _Item[V]) -> list[Key]:
        cache, key = self._cache, item.hashed
        asked = cache.ask(key)
        if asked is None:
            asked = cache.ask(key, item.size)
        if not asked or (predictor := self._predictor) is None:
            return cache.admit(key, item.size)
        predict = predictor.predict_with_newcomer if asked[0] == key else predictor.predict
        with original_errors():
            waits = predict(asked, self.hits + self.misses + 1)
        self._keys_asked += len(asked)
        return cache.admit(key, item.size, asked, waits)

    def _observe(self, item: _Item[V]) -> None:
        if self._predictor is not None:
            with original_errors():
                self._predictor.observe(item.hashed, item.size, self.hits + self.misses)


def _text_of(key: Hashable) -> str:
    # For a function of one argument, `cachetools.cached` makes a tuple of it.
    return str(key[0] if isinstance(key, tuple) and len(key) == 1 else key)
