"""The names of the keys in Redis. They are a stored format.

Each begins with the namespace, `PREFIX:v1:SITE:`, and goes on in one of these ways:

    [sSOURCE:]KEY:STAMP      a record
    [sSOURCE:]chunk:ID:N     a chunk of a large body
    claim:PARTITION          which site has taken over a partition's unmarked records

KEY is the cache key, and STAMP a random number that tells one stored response from the next. SOURCE
is a digest of the route and its origin's first server; see `proxy/config/partitions.py`.

N is decimal, and the other numbers are hexadecimal. A name is *marked* with its entry's source
unless that is 0. Version 1 of the names had neither marks nor claims.
"""

import re
from enum import Enum, auto
from typing import NamedTuple

from proxy.stores.entry import Entry

_NAME = re.compile(
    rb"(?:s(?P<source>[0-9a-f]+):)?"
    rb"(?:(?P<key>[0-9a-f]+):(?P<stamp>[0-9a-f]+)"
    rb"|chunk:(?P<body_id>[0-9a-f]+):\d+"
    rb"|claim:(?P<partition>[0-9a-f]+)"
    rb"|.*)",
    re.DOTALL,
)


class Kind(Enum):
    RECORD = auto()
    CHUNK = auto()
    CLAIM = auto()
    GARBAGE = auto()


class Name(NamedTuple):
    """What a key's name says. The numbers that it lacks are 0."""

    text: bytes
    kind: Kind
    source: int
    key: int = 0
    stamp: int = 0
    body_id: int = 0


class Names:
    def __init__(self, namespace: bytes) -> None:
        self.namespace = namespace
        self.any_key = namespace + b"*"
        self.any_chunk = namespace + b"*chunk:*"

    def record(self, entry: Entry) -> bytes:
        return b"%b%016x:%x" % (self._start(entry.source), entry.key, entry.stamp)

    def chunk(self, source: int, body_id: int, number: int) -> bytes:
        return b"%bchunk:%x:%d" % (self._start(source), body_id, number)

    def claim(self, partition: bytes) -> bytes:
        return b"%bclaim:%b" % (self.namespace, partition)

    def parse(self, text: bytes) -> Name:
        parts = _NAME.fullmatch(text.removeprefix(self.namespace))
        assert parts is not None
        source = int(parts["source"] or b"0", 16)
        if parts["key"]:
            return Name(text, Kind.RECORD, source, int(parts["key"], 16), int(parts["stamp"], 16))
        if parts["body_id"]:
            return Name(text, Kind.CHUNK, source, body_id=int(parts["body_id"], 16))
        return Name(text, Kind.CLAIM if parts["partition"] else Kind.GARBAGE, source)

    def _start(self, source: int) -> bytes:
        return b"%bs%x:" % (self.namespace, source) if source else self.namespace
