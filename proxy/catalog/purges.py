"""What a purge covers, and the purges that entries of an earlier run must still pass."""

from dataclasses import dataclass

from proxy.rules.spelling import canonical_target, host_name

MAX_PREFIXES, MAX_TARGETS = 256, 100_000


def target_of(url: bytes) -> bytes:
    """The canonical target of a cached URL, which is a target and perhaps a space and a host."""
    return canonical_target(url.partition(b" ")[0])


@dataclass(frozen=True, slots=True)
class Purge:
    target: bytes
    """In its canonical spelling."""
    is_prefix: bool = False
    host: bytes | None = None
    """As `host_name` spells it. None is every host."""

    @classmethod
    def of_url(cls, url: bytes) -> "Purge":
        """Every spelling of one cached URL."""
        host = url.partition(b" ")[2]
        return cls(target_of(url), host=host_name(host) if host else None)

    def covers_target(self, target: bytes) -> bool:
        return target.startswith(self.target) if self.is_prefix else target == self.target

    def covers_host(self, url: bytes) -> bool:
        return self.host is None or self.host == host_name(url.partition(b" ")[2])


class PurgeLog:
    """Kept until the store has offered every entry that an earlier run left. It is bounded.

    Once it is closed, or has overflowed, it allows nothing.
    """

    def __init__(self) -> None:
        self._open = True
        self._prefixes: list[Purge] = []
        self._target_hashes: set[int] = set()

    def add(self, purge: Purge) -> None:
        if not self._open:
            return
        if purge.is_prefix:
            self._prefixes.append(purge)
        else:
            self._target_hashes.add(hash(purge.target))
        if len(self._prefixes) > MAX_PREFIXES or len(self._target_hashes) > MAX_TARGETS:
            self.close()

    def allows(self, url: bytes) -> bool:
        target = target_of(url)
        if not self._open or hash(target) in self._target_hashes:
            return False
        return not any(purge.covers_target(target) for purge in self._prefixes)

    def close(self) -> None:
        self._open, self._prefixes, self._target_hashes = False, [], set()
