"""An entry with its body, as one Redis string. One write stores both, so none is ever torn.

Version 1: b"PC", the version byte, the metadata's length and a CRC-32 of all that follows (both
32 bits, little-endian), the `Entry` as MessagePack, the body.
"""

import struct
import zlib

import msgspec

from proxy.stores.entry import Entry

VERSION = 1
_MAGIC = b"PC" + bytes([VERSION])
_HEADER = struct.Struct("<3sII")
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Entry).decode


def encode_record(entry: Entry, body: bytes) -> bytes:
    metadata = _encode(entry)
    checksum = zlib.crc32(body, zlib.crc32(metadata))
    return b"".join((_HEADER.pack(_MAGIC, len(metadata), checksum), metadata, body))


def body_of(record: object, entry: Entry) -> bytes | None:
    """The body, if `record` is undamaged and is this very entry's."""
    if not isinstance(record, bytes) or (found := entry_of(record)) is None:
        return None
    _, length, checksum = _HEADER.unpack_from(record)
    if found.stamp != entry.stamp or zlib.crc32(memoryview(record)[_HEADER.size :]) != checksum:
        return None
    return record[_HEADER.size + length :]


def entry_of(start: bytes) -> Entry | None:
    """The entry in a record, or in enough of its start."""
    try:
        magic, length, _ = _HEADER.unpack_from(start)
        return _decode(start[_HEADER.size : _HEADER.size + length]) if magic == _MAGIC else None
    except (struct.error, msgspec.DecodeError):
        return None


def body_offset(start: bytes) -> int:
    """How much of a record `entry_of` needs; 0 if this is no record."""
    if len(start) < _HEADER.size or not start.startswith(_MAGIC):
        return 0
    return _HEADER.size + int(_HEADER.unpack_from(start)[1])
