"""What has been purged while a store takes stock, in a form that can be saved."""

import msgspec

from policies.keys import key_of
from proxy.rules.urls import target_of
from proxy.stores.entry import Entry

MAX_PREFIXES, MAX_NAMES = 256, 100_000


class PurgedNames(msgspec.Struct, array_like=True):
    """It is bounded, and errs towards purging: it knows no hosts, and no soft purges.

    Part of the stored format: add fields only at the end, with defaults.
    """

    prefixes: set[bytes] = set()
    hashes: set[int] = set()
    """Of targets and tags."""

    def add(self, name: bytes, is_prefix: bool) -> None:
        if is_prefix:
            self.prefixes.add(name)
        else:
            self.hashes.add(key_of(name))
        if len(self.prefixes) > MAX_PREFIXES or len(self.hashes) > MAX_NAMES:
            self.prefixes, self.hashes = {b""}, set()

    def joined(self, other: "PurgedNames") -> "PurgedNames":
        return PurgedNames(self.prefixes | other.prefixes, self.hashes | other.hashes)

    def covers(self, entry: Entry) -> bool:
        if not (self.prefixes or self.hashes):
            return False
        target = target_of(entry.url)
        named = not self.hashes.isdisjoint(map(key_of, (target, *entry.tags)))
        return named or any(map(target.startswith, self.prefixes))
