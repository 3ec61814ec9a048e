"""What a purge covers, and the purges that entries of an earlier run must still pass."""

from collections.abc import Callable
from dataclasses import dataclass

from proxy.rules.urls import target_of
from proxy.stores.entry import Entry
from proxy.stores.purged import MAX_PREFIXES, PurgedNames


@dataclass(frozen=True, slots=True)
class Order:
    """What has been asked to be purged. Targets are as a client would send them.

    A purge group's notices hold these: add fields only with defaults.
    """

    targets: frozenset[bytes] = frozenset()
    prefixes: frozenset[bytes] = frozenset()
    tags: frozenset[bytes] = frozenset()
    host: bytes | None = None
    soft: bool = False
    is_invalidation: bool = False
    """A POST or the like to `host` may have changed the `targets`."""


EVERYTHING = Order(prefixes=frozenset({b""}))


@dataclass(frozen=True, slots=True)
class Purge:
    target: bytes = b""
    """In its canonical spelling."""
    is_prefix: bool = False
    tag: bytes | None = None
    """If there is one, the target does not count."""
    reaches: Callable[[bytes], bool] | None = None
    """For a purge of one host: whether a cached URL is one that the host is served."""
    soft: bool = False
    other_words: frozenset[bytes] = frozenset()
    """Of a tag with spaces, which an entry holds word by word. It must have these too."""

    def covers_target(self, target: bytes) -> bool:
        return target.startswith(self.target) if self.is_prefix else target == self.target

    def covers_host(self, url: bytes) -> bool:
        return self.reaches is None or self.reaches(url)

    def covers(self, entry: Entry) -> bool:
        named = self.tag in entry.tags if self.tag else self.covers_target(target_of(entry.url))
        if named and self.other_words:
            named = self.other_words.issubset(entry.tags)
        return named and self.covers_host(entry.url)


class PurgeLog:
    """Kept until the store has offered every entry that an earlier run left. It is bounded.

    Once it is closed it allows nothing. To it, every purge is a hard one.
    """

    def __init__(self) -> None:
        self.is_open = True
        self._names = PurgedNames()
        self._of_hosts: list[Purge] = []
        """Purges of a prefix for one host, which must not cost the other hosts their entries."""

    def add(self, purge: Purge) -> None:
        if not self.is_open:
            return
        if purge.is_prefix and purge.reaches and len(self._of_hosts) < MAX_PREFIXES:
            self._of_hosts.append(purge)
        else:
            self._names.add(purge.tag or purge.target, purge.is_prefix)

    def allows(self, entry: Entry) -> bool:
        if not self.is_open or self._names.covers(entry):
            return False
        return not any(purge.covers(entry) for purge in self._of_hosts)

    def names(self) -> PurgedNames:
        return self._names.joined(PurgedNames({purge.target for purge in self._of_hosts}))

    def close(self) -> None:
        self.is_open, self._names, self._of_hosts = False, PurgedNames(), []
