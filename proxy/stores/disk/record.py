"""The disk store's files, version 1. All numbers are little-endian.

An entry's file and the purge journal both open with a header: b"PCD", the version byte, the site
and the run that wrote it (64 bits each), the payload's length (32 bits), and an XXH3 of all that
and the payload (64 bits). The payload is MessagePack: an `Entry`, or `PurgedNames`.

A small body follows its entry's payload, behind an XXH3 of its own that is seeded with the entry's
stamp. A large body is a file of chunks, as `proxy/stores/chunks.py` describes.
"""

import struct
from dataclasses import dataclass
from typing import Generic, TypeVar

import msgspec
from xxhash import xxh3_64_intdigest

from proxy.stores.entry import Entry
from proxy.stores.purged import PurgedNames

VERSION = 1
T = TypeVar("T")

_MAGIC = b"PCD" + bytes([VERSION])
_FIELDS, _CHECKSUM = struct.Struct("<4sQQI"), struct.Struct("<Q")
_HEADER_SIZE = _FIELDS.size + _CHECKSUM.size
_encode = msgspec.msgpack.Encoder().encode
ENTRY = msgspec.msgpack.Decoder(Entry)
PURGES = msgspec.msgpack.Decoder(PurgedNames)


@dataclass(frozen=True, slots=True)
class Author:
    site: int
    """A digest of the origin's settings. Another site's entries must not be served."""
    run: int
    """Drawn at each start."""


@dataclass(slots=True)
class Record(Generic[T]):
    site: int
    run: int
    content: T


def encode(author: Author, content: Entry | PurgedNames) -> bytes:
    payload = _encode(content.as_stored() if isinstance(content, Entry) else content)
    fields = _FIELDS.pack(_MAGIC, author.site, author.run, len(payload))
    return fields + _checksum(fields + payload) + payload


def decode(start: bytes, kind: "msgspec.msgpack.Decoder[T]") -> Record[T] | None:
    """From a file's first `payload_end` bytes or more. None if they are damaged."""
    end = payload_end(start)
    fields, payload = start[: _FIELDS.size], start[_HEADER_SIZE:end]
    if not end or start[_FIELDS.size : _HEADER_SIZE] != _checksum(fields + payload):
        return None
    _, site, run, _ = _FIELDS.unpack(fields)
    try:
        return Record(site, run, kind.decode(payload))
    except msgspec.DecodeError:
        return None


def payload_end(start: bytes) -> int:
    """0 if this is no record."""
    if len(start) < _HEADER_SIZE or not start.startswith(_MAGIC):
        return 0
    return _HEADER_SIZE + int(_FIELDS.unpack_from(start)[3])


def encode_body(entry: Entry, body: bytes) -> bytes:
    return _checksum(body, entry.stamp) + body


def body_of(file: bytes, entry: Entry) -> bytes | None:
    """A small body, if it is undamaged and is this very entry's."""
    start = payload_end(file) + _CHECKSUM.size
    body = file[start : start + entry.size]
    return body if file[start - _CHECKSUM.size : start] == _checksum(body, entry.stamp) else None


def size_without_body(entry: Entry) -> int:
    """At least that of its file, whatever numbers are yet to be filled in."""
    return _HEADER_SIZE + len(_encode(entry.as_stored())) + 64


def _checksum(data: bytes, seed: int = 0) -> bytes:
    return _CHECKSUM.pack(xxh3_64_intdigest(data, seed))
