"""An entry as one Redis string. One write stores it, so none is ever torn.

A record is b"PC", the version byte, the metadata's length and a CRC-32 of all that follows (both
32 bits, little-endian), and the `Entry` as MessagePack. In version 1 the body follows. Version 2 is
for a large body, whose chunks have keys of their own. `names.py` has the names of the keys.
"""

import struct
import zlib

import msgspec

from proxy.stores.entry import Entry

_WITH_BODY, _WITHOUT_BODY = _MAGICS = b"PC\x01", b"PC\x02"
HEADER = struct.Struct("<3sII")
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Entry).decode


def encode_record(entry: Entry, body: bytes) -> bytes:
    metadata = _encode(entry.as_stored())
    magic = _WITHOUT_BODY if entry.body_id else _WITH_BODY
    checksum = zlib.crc32(body, zlib.crc32(metadata))
    return b"".join((HEADER.pack(magic, len(metadata), checksum), metadata, body))


def body_of(record: object, entry: Entry) -> bytes | None:
    """The body, if `record` is undamaged and is this very entry's."""
    if not isinstance(record, bytes) or (found := entry_of(record)) is None:
        return None
    _, length, checksum = HEADER.unpack_from(record)
    if found.stamp != entry.stamp or zlib.crc32(memoryview(record)[HEADER.size :]) != checksum:
        return None
    return record[HEADER.size + length :]


def entry_of(start: bytes) -> Entry | None:
    """The entry in a record, or in enough of its start."""
    try:
        magic, length, checksum = HEADER.unpack_from(start)
        entry = _decode(metadata := start[HEADER.size : HEADER.size + length])
    except (struct.error, msgspec.DecodeError):
        return None
    if entry.body_id:
        return entry if magic == _WITHOUT_BODY and zlib.crc32(metadata) == checksum else None
    return entry if magic == _WITH_BODY else None


def body_offset(start: bytes) -> int:
    """How much of a record `entry_of` needs; 0 if this is no record."""
    if len(start) < HEADER.size or not start.startswith(_MAGICS):
        return 0
    return HEADER.size + int(HEADER.unpack_from(start)[1])
