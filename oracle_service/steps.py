"""A batch, checked and unpacked into what a predictor is to do."""

from array import array
from collections.abc import Sequence

import msgspec

from oracle_service import wire
from policies.keys import Key


class Step(msgspec.Struct):
    """Accesses to observe, and then keys to predict."""

    keys: "array[int]"
    sizes: "array[int]"
    query: list[Key]
    batch: wire.Batch

    @property
    def nows(self) -> range:
        """The time of each access. A query is at `nows.stop`."""
        return range(self.batch.elapsed + 1, self.batch.elapsed + len(self.keys) + 1)

    def residents(self, waits: Sequence[float]) -> tuple[Sequence[Key], Sequence[float]]:
        """The keys and waits of the query without the newcomer, whose own access is yet to come."""
        rest = slice(self.batch.newcomer_first, None)
        return self.query[rest], waits[rest]


def step_of(batch: wire.Batch) -> Step:
    """Raises ValueError if the batch is malformed."""
    keys, sizes = wire.unpack(batch.keys), wire.unpack(batch.sizes)
    query, count = wire.unpack(batch.query).tolist(), len(keys)
    if count != len(sizes) or count > wire.MAX_BATCH or len(query) > wire.MAX_QUERY:
        raise ValueError("a batch needs one size for each key, and must keep to the limits")
    if batch.names and not len(batch.names) == len(batch.times) == count:
        raise ValueError("a batch that describes its accesses needs a name and a time for each")
    return Step(keys, sizes, query, batch)
