"""The protocol between a proxy and the oracle: MessagePack over one WebSocket.

The proxy sends one `Hello`, then lists of `Batch`es, and gets a `Reply` for each batch, in order.
One ordered channel means that a query always sees every access before it. A user's model may take
long, so the reply to its query may only say that the answer is deferred. Such answers follow, in
order among themselves, while the feed goes on.

The version is in the path. Within a version, fields may only be added at the end, with defaults.
"""

import sys
from array import array
from collections.abc import Sequence
from typing import Annotated

import msgspec

PATH = "/v1/feed"
MAX_MESSAGE = 16 * 2**20
MAX_BATCH = 65_536
"""The most accesses in one batch."""
MAX_QUERY = 1_000_000
"""The most keys in one query. Only unbudgeted policies come near it."""

MAX_RESIDENTS = 65_536
"""The most keys in a `Start`."""
MAX_LOST_SHARE = 0.01
"""A comparison whose optimum has missed more of the accesses than this is not shown."""
FAULTS = ("failed", "nonsense", "late", "not-ready")
"""Why a user's model gave no answer."""

Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class Hello(msgspec.Struct, array_like=True):
    instance: Annotated[str, msgspec.Meta(min_length=1, max_length=128)]
    """The proxy's name. The oracle keeps its state, and labels its metrics, by name."""
    run: Count
    """Drawn when the proxy starts. A new one tells the oracle that time has begun again."""
    capacity: Annotated[int, msgspec.Meta(ge=1, le=2**62)]
    in_bytes: bool
    policy: Annotated[str, msgspec.Meta(max_length=128)] = ""
    """An oracle that was given no predictor runs the one that suits this policy."""
    timeout: float = 0
    """The proxy's `--oracle-timeout`."""
    experiment_seed: Annotated[str, msgspec.Meta(max_length=4300)] | None = None
    """Set if this run is an experiment, whose predictor starts as a simulation's with this seed."""
    describes_requests: bool = False

    @property
    def is_current(self) -> bool:
        """False for a proxy up to 0.3.0, which sends no counts and takes no deferred answer."""
        return self.timeout > 0


class Counts(msgspec.Struct, array_like=True, gc=False):
    """What the proxy's cache has done."""

    misses: Count = 0
    refetches: Count = 0
    evictions: Count = 0
    queries: Count = 0

    def since(self, before: "Counts") -> "Counts":
        now, then = msgspec.structs.astuple(self), msgspec.structs.astuple(before)
        return Counts(*map(int.__sub__, now, then))


class Start(msgspec.Struct, array_like=True):
    """What the cache holds where a comparison begins: by default, nothing."""

    cause: Annotated[str, msgspec.Meta(max_length=32)] = ""
    """Why it does not begin with the proxy's first request."""
    sampling: Annotated[int, msgspec.Meta(ge=1, le=2**32)] = 1
    """Only the keys that this divides are listed."""
    keys: bytes = b""
    sizes: bytes = b""


class Batch(msgspec.Struct, array_like=True, omit_defaults=True):
    elapsed: Count
    """The accesses before this batch, dropped ones included."""
    keys: bytes
    sizes: bytes
    query: bytes = b""
    """Keys to predict, after the accesses."""
    newcomer_first: bool = False
    """The query's first key is the one that missed."""
    crowded: bool = False
    """The proxy has several clients, so this is no sequential replay that must stay exact."""
    counts: Counts | None = None
    """After these accesses."""
    comparison: Count = 0
    """The number of the comparison that the proxy is in, or is waiting to start."""
    start: Start | None = None
    """That comparison begins after these accesses."""
    is_probe: bool = False
    """Its reply is to come no sooner than that of a query would."""
    names: list[str] = []
    times: list[float | None] = []
    """With `--describe-requests`, these two have an item for each access."""
    time: float | None = None
    """Likewise, that of the miss that asks."""

    @property
    def size(self) -> int:
        """About its bytes."""
        described = sum(map(len, self.names)) + 16 * len(self.names) if self.names else 0
        return len(self.keys) + len(self.sizes) + len(self.query) + described


class Reply(msgspec.Struct, array_like=True, omit_defaults=True):
    waits: list[float]
    fault: str = ""
    """One of `FAULTS`, if the waits are NaN for that reason."""
    is_deferred: bool = False
    """The batch has been taken, and its waits will follow."""
    was_deferred: bool = False
    """This answers the earliest batch whose waits are still to follow."""
    needs_start: bool = False
    """The oracle does not know where the proxy's comparison began."""


def pack(numbers: Sequence[int]) -> bytes:
    """Unsigned 64-bit integers, little-endian."""
    packed = array("Q", numbers)
    if sys.byteorder == "big":
        packed.byteswap()
    return packed.tobytes()


def unpack(data: bytes) -> "array[int]":
    """Raises ValueError if a number is torn."""
    numbers = array("Q", data)
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers


encode = msgspec.msgpack.Encoder().encode
decode_hello = msgspec.msgpack.Decoder(Hello).decode
decode_batches = msgspec.msgpack.Decoder(list[Batch]).decode
decode_replies = msgspec.msgpack.Decoder(list[Reply]).decode
