"""What a purge covers, and the purges that entries of an earlier run must still pass."""

from collections.abc import Callable
from dataclasses import dataclass

from proxy.rules.urls import target_of
from proxy.stores.entry import Entry

MAX_PREFIXES, MAX_NAMES = 256, 100_000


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

    def covers_target(self, target: bytes) -> bool:
        return target.startswith(self.target) if self.is_prefix else target == self.target

    def covers_host(self, url: bytes) -> bool:
        return self.reaches is None or self.reaches(url)

    def covers(self, entry: Entry) -> bool:
        named = self.tag in entry.tags if self.tag else self.covers_target(target_of(entry.url))
        return named and self.covers_host(entry.url)


class PurgeLog:
    """Kept until the store has offered every entry that an earlier run left. It is bounded.

    Once it is closed, or has overflowed, it allows nothing. To it, every purge is a hard one.
    """

    def __init__(self) -> None:
        self._open = True
        self._prefixes: list[Purge] = []
        self._hashes: set[int] = set()
        """Of targets and tags."""

    def add(self, purge: Purge) -> None:
        if not self._open:
            return
        if purge.is_prefix:
            self._prefixes.append(purge)
        else:
            self._hashes.add(hash(purge.tag or purge.target))
        if len(self._prefixes) > MAX_PREFIXES or len(self._hashes) > MAX_NAMES:
            self.close()

    def allows(self, entry: Entry) -> bool:
        names = (target_of(entry.url), *entry.tags)
        if not self._open or not self._hashes.isdisjoint(map(hash, names)):
            return False
        return not any(purge.covers(entry) for purge in self._prefixes)

    def close(self) -> None:
        self._open, self._prefixes, self._hashes = False, [], set()
