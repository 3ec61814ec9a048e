"""The fills under way: which of them a request may join, and which a purge must stop."""

from collections import OrderedDict
from collections.abc import Callable

from proxy.limits import MAX_WAITERS
from proxy.pipeline.fetch import Fill

MAX_UNSHARED = 10_000
UNSHARED_TIME = 30.0


class Coalescer:
    def __init__(self) -> None:
        self._fills: dict[bytes, set[Fill]] = {}
        self._joinable: dict[bytes, Fill] = {}
        self._names: dict[Fill, bytes] = {}
        # URLs whose last answer could not be shared. Their requests go side by side.
        self._unshared: OrderedDict[int, float] = OrderedDict()

    def __len__(self) -> int:
        return sum(map(len, self._fills.values()))

    def add(self, fill: Fill, variant: bytes | None) -> None:
        """With a `variant`, requests for it may join."""
        self._fills.setdefault(fill.url, set()).add(fill)
        fill.task.add_done_callback(lambda _: self._forget(fill))
        if variant is not None:
            self._names[fill] = name = fill.url + variant
            self._joinable[name] = fill

    def find(self, url: bytes, variant: bytes) -> Fill | None:
        fill = self._joinable.get(url + variant)
        return fill if fill is not None and len(fill.body.readers) < MAX_WAITERS else None

    def unlist(self, fill: Fill) -> None:
        name = self._names.pop(fill, None)
        if name is not None and self._joinable.get(name) is fill:
            del self._joinable[name]

    def doom_url(self, url: bytes) -> None:
        """What these fetch may be older than the purge, so it is not stored or joined."""
        for fill in self._fills.get(url, ()):
            fill.doomed = True
            self.unlist(fill)

    def doom(self, matches: Callable[[bytes], bool]) -> None:
        for url in filter(matches, self._fills):
            self.doom_url(url)

    def cancel(self) -> None:
        for fills in self._fills.values():
            for fill in fills:
                fill.task.cancel()

    def is_unshared(self, url: bytes, now: float) -> bool:
        return self._unshared.get(hash(url), 0) > now

    def note_sharing(self, url: bytes, shared: bool, now: float) -> None:
        self._unshared.pop(hash(url), None)
        if not shared:
            self._unshared[hash(url)] = now + UNSHARED_TIME
            if len(self._unshared) > MAX_UNSHARED:
                self._unshared.popitem(False)

    def _forget(self, fill: Fill) -> None:
        self.unlist(fill)
        self._fills[fill.url].remove(fill)
        if not self._fills[fill.url]:
            del self._fills[fill.url]
