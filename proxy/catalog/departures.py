"""Why keys left the cache, so that their next miss can be explained. It takes 4 MiB.

A key belongs to one bucket of four slots, the newest first. A slot holds a fingerprint of a key and
a cause. Once a million keys have left, old ones are forgotten, and seem never to have been seen.
"""

from array import array

from policies.keys import Key

CAUSES = ("first-sight", "evicted", "declined", "expired", "purged", "vanished", "variant", "rules")
BY_THE_POLICY = frozenset({"first-sight", "evicted", "declined"})
"""The causes that the lower bound and the shadow policies know of too."""

_CODES = {cause: code for code, cause in enumerate(CAUSES)}
_SLOTS, _BUCKET = 2**20, 4
_CAUSE_MASK = len(CAUSES) - 1


class Departures:
    def __init__(self) -> None:
        self._slots = array("I", [0]) * _SLOTS

    def note(self, key: Key, cause: str) -> None:
        start, fingerprint = _place(key)
        slots, moving = self._slots, fingerprint | _CODES[cause]
        for place in range(start, start + _BUCKET):  # Each moves down, up to this key's old slot.
            slots[place], moving = moving, slots[place]
            if not moving or moving ^ fingerprint <= _CAUSE_MASK:
                break

    def cause_of(self, key: Key) -> str:
        start, fingerprint = _place(key)
        for slot in self._slots[start : start + _BUCKET]:
            if slot ^ fingerprint <= _CAUSE_MASK:
                return CAUSES[slot & _CAUSE_MASK]
        return "first-sight"


def _place(key: Key) -> tuple[int, int]:
    return key * _BUCKET % _SLOTS, key >> 32 & ~_CAUSE_MASK
