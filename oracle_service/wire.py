"""The protocol between a proxy and the oracle: MessagePack over one WebSocket.

The proxy sends one `Hello`, then lists of `Batch`es, and gets a `Reply` for each batch, in order.
One ordered channel means that a query always sees every access before it.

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


class Batch(msgspec.Struct, array_like=True):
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

    @property
    def size(self) -> int:
        return len(self.keys) + len(self.sizes) + len(self.query)


class Reply(msgspec.Struct, array_like=True):
    waits: list[float]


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
