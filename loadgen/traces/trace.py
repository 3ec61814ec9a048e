"""A trace: a sequence of requests for named objects."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, overload
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from loadgen.logs.log import Log
from loadgen.traces.times import SECOND
from policies.capacity import Capacity
from policies.errors import InputError
from policies.keys import Key, key_of

OBJECTS = "/objects/"
"""Where the demo origin serves a trace's keys."""
DEFAULT_SIZE = 1024
"""The bytes of an object whose trace gives none, in the simulator and at the demo origin."""


class Request(NamedTuple):
    """One request of a trace. All but `text` are as a predictor is told of them."""

    key: Key
    size: int
    name: str
    """The target that `replay` sends."""
    time: float | None
    """Seconds since 1970, or None if the trace has no times."""
    text: str
    """The key as the trace spells it."""


@dataclass(frozen=True, eq=False)
class Trace:
    """A sequence of `Request`s. Make one with `load_trace`, with `Trace.of`, or by slicing."""

    name: str
    format: str
    names: list[str] = field(repr=False)
    """The distinct keys, as text."""
    codes: NDArray[np.uint32] = field(repr=False)
    """For each request, the place of its key in `names`."""
    sizes: NDArray[np.int64] | None = field(default=None, repr=False)
    """For each distinct key, its bytes."""
    skipped: Mapping[str, int] = field(default_factory=dict)
    """Rows that were not requests, by cause."""
    times: NDArray[np.int64] | None = field(default=None, repr=False)
    """For each request, its microseconds since 1970."""
    notes: tuple[str, ...] = ()
    """What the user should know of how it was read."""
    log: Log | None = field(default=None, repr=False)
    """For an access log, all else that it says."""
    has_hosts: bool = False
    """It is a log of several hosts, so each name is a host followed by a target."""
    lifetimes: NDArray[np.float64] | None = field(default=None, repr=False)
    """For each request, the seconds for which its response is fresh."""
    read_column: Callable[[str], Sequence[float]] | None = field(default=None, repr=False)
    """For a table, reads a column of numbers."""
    _columns: dict[str, Sequence[float]] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls,
        keys: Iterable[object],
        sizes: Mapping[str, int] | None = None,
        name: str = "trace",
        times: Iterable[float] | None = None,
    ) -> "Trace":
        """A trace of these keys, each taken as text.

        `sizes` gives each key's bytes, and `times` each request's seconds since 1970.
        """
        places: dict[str, int] = {}
        codes = np.fromiter((places.setdefault(str(key), len(places)) for key in keys), np.uint32)
        if not places:
            raise InputError(f"{name} has no requests")
        moments = None if times is None else _microseconds(times, len(codes), name)
        if sizes is None:
            return cls(name, "keys", list(places), codes, times=moments)
        if lacking := [key for key in places if sizes.get(key, -1) < 0]:
            raise InputError(f"{name}: key {lacking[0]!r} needs a size of 0 or more")
        known = np.array([sizes[key] for key in places], np.int64)
        return cls(name, "keys", list(places), codes, known, times=moments)

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator[Request]:
        return map(self._request_at, range(len(self)))

    @overload
    def __getitem__(self, place: int) -> Request: ...

    @overload
    def __getitem__(self, place: slice) -> "Trace": ...

    def __getitem__(self, place: int | slice) -> "Request | Trace":
        if not isinstance(place, slice):
            return self._request_at(place)
        bounds = (place.start, place.stop, *[place.step] * (place.step is not None))
        name = f"{self.name}[{':'.join('' if each is None else str(each) for each in bounds)}]"
        if not len(self.codes[place]):
            raise InputError(f"{name} has no requests")
        part = replace(self._part(place), name=name, log=None)
        keeps_numbers = not place.start and place.step in (None, 1)
        return part if keeps_numbers else replace(part, read_column=None, _columns={})

    def _part(self, place: slice) -> "Trace":
        times = None if self.times is None else self.times[place].copy()
        lifetimes = None if self.lifetimes is None else self.lifetimes[place].copy()
        return replace(self, codes=self.codes[place], times=times, lifetimes=lifetimes).compacted()

    def column(self, name: str) -> Sequence[float]:
        """Another column of the table, as a number for each request. Raises InputError."""
        if name not in self._columns:
            if self.read_column is None:
                raise InputError(f"{self.name} is not a whole table, so it has no column {name!r}")
            self._columns[name] = self.read_column(name)
        return self._columns[name]

    def keyed_like(self, other: "Trace") -> "Trace":
        """This trace with `other`'s sizes, which are part of a key, so that they share keys."""
        if self.has_real_targets or other.has_real_targets:
            return self
        if other.sizes is None:
            return replace(self, sizes=None)
        theirs = dict(zip(other.names, other.sizes.tolist(), strict=True))
        own = [DEFAULT_SIZE] * len(self.names) if self.sizes is None else self.sizes.tolist()
        return replace(self, sizes=np.array(list(map(theirs.get, self.names, own)), np.int64))

    def _request_at(self, place: int) -> Request:
        code = self.codes.item(place)
        size = DEFAULT_SIZE if self.sizes is None else self.sizes.item(code)
        key, target = self._distinct_keys[code], self.targets[code]
        return Request(key, size, target, self.time_at(place), self.names[code])

    def time_at(self, place: int) -> float | None:
        """A request's seconds since 1970. The first request's place is 0."""
        return None if self.times is None else self.times.item(place) / SECOND

    @cached_property
    def checksum(self) -> str:
        """The SHA-256 of each request's key, then size, then time, as far as the trace has them.

        Each is 8 bytes, little-endian. So it tells what was run, however the file was packed.
        """
        digest = hashlib.sha256(np.array(self._distinct_keys, "<u8")[self.codes].tobytes())
        for column in (None if self.sizes is None else self.sizes[self.codes], self.times):
            if column is not None:
                digest.update(column.astype("<i8").tobytes())
        return digest.hexdigest()

    @property
    def has_real_targets(self) -> bool:
        return self.format == "log"

    @cached_property
    def hosts(self) -> list[str]:
        """For each distinct key, the `Host` that a replay sends; empty for the target's own."""
        return [name[: max(0, name.find("/")) * self.has_hosts] for name in self.names]

    @cached_property
    def targets(self) -> list[str]:
        """For each distinct key, the URL path that a replay asks for."""
        if self.has_real_targets:
            paths = [name[len(host) :] for name, host in zip(self.names, self.hosts, strict=True)]
            return [path if path[0] == "/" else object_target(path) for path in paths]
        if self.sizes is None:
            return list(map(object_target, self.names))
        return list(map(object_target, self.names, self.sizes.tolist()))

    @cached_property
    def keys(self) -> list[Key]:
        """For each request, the key that a proxy would derive, so both drivers see the same."""
        keys: list[Key] = np.array(self._distinct_keys, object)[self.codes].tolist()
        return keys

    @cached_property
    def size_of(self) -> dict[Key, int]:
        """Empty if the trace has no sizes."""
        if self.sizes is None:
            return {}
        return dict(zip(self._distinct_keys, self.sizes.tolist(), strict=True))

    @cached_property
    def _distinct_keys(self) -> list[Key]:
        pairs = zip(self.targets, self.hosts, strict=True)
        return [key_of((f"{target} {host}" if host else target).encode()) for target, host in pairs]

    def capacity(self, text: str) -> Capacity:
        """`10%` is a share of the footprint: bytes if there are sizes, else distinct keys."""
        share = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*%", text.strip(), re.ASCII)
        if share is None:
            return Capacity.parse(text)
        footprint = len(self.names) if self.sizes is None else int(self.sizes.sum())
        amount = int(footprint * Fraction(share[1]) / 100)
        if not amount:
            raise InputError(f"capacity {text} of trace {self.name} is 0; give a larger share")
        return Capacity(amount, in_bytes=self.sizes is not None)

    def check_sizes_for(self, capacity: Capacity) -> None:
        if capacity.in_bytes and self.sizes is None:
            raise InputError(
                f"capacity {capacity} is in bytes, but trace {self.name} has no sizes; "
                "give a count of objects"
                + ", or name the sizes with --size-column"
                * (self.format == "csv")
            )

    def head(self, limit: int | None) -> "Trace":
        """The first `limit` requests."""
        if limit is None or limit >= len(self):
            return self
        return replace(self._part(slice(limit)), log=self.log and self.log.up_to_get(limit))

    def compacted(self) -> "Trace":
        """Without the keys that no request has."""
        used, codes = np.unique(self.codes, return_inverse=True)
        names = [self.names[code] for code in used.tolist()]
        sizes = None if self.sizes is None else self.sizes[used]
        return replace(self, names=names, codes=codes.astype(np.uint32), sizes=sizes)


def object_target(text: str, size: int | None = None) -> str:
    """The target at which the demo origin serves the object with this key."""
    path = OBJECTS + _segment(text)
    return path if size is None else f"{path}?size={size}"


def _microseconds(times: Iterable[float], requests: int, name: str) -> NDArray[np.int64]:
    seconds = np.fromiter(times, np.float64)
    if len(seconds) != requests or not (np.abs(seconds) < 2**62 / SECOND).all():
        raise InputError(f"{name} needs a time in seconds for each of its {requests:,} requests")
    return np.rint(seconds * SECOND).astype(np.int64)


def _segment(name: str) -> str:
    if name.isalnum() and name.isascii():
        return name
    # Servers resolve the segments `.` and `..`, so those get a mark that no quoted name has.
    return quote(name, safe="", errors="surrogateescape") if name.strip(".") else f"{name}!"
