"""Splitting the requests for objects that are asked for in ranges, by the bytes that each wants.

Such an object is cached in pieces. A piece is one of the proxy's slices, or several where requests
are so long that slices would be too many to play.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.logs.log import NO_RANGE, Log
from proxy.limits import SLICE

PIECES_A_REQUEST = 8
"""The most that an object's requests span on average."""
PIECE = np.dtype(
    [("row", np.intp), ("number", int), ("size", int), ("share", float), ("unseen", float)]
)
"""One request's use of one piece: its row in the log, the piece's number and the room that it
takes, the share of the request that lies in it, and how much of that nobody had asked for."""
_HEAD = 1024
"""Some logs count a response's head among the bytes sent."""


class _Request(NamedTuple):
    row: int
    is_range: bool
    first: int
    last: int
    sent: int


def pieces_of(
    log: Log, rows: NDArray[np.intp], objects: NDArray[np.uint64], whole_sizes: NDArray[np.int64]
) -> NDArray[np.void]:
    """The `PIECE`s of these rows. The other arrays are by row, and an unknown size is 0."""
    assert log.ranges is not None
    columns = (rows, log.statuses[rows] == 206, *log.ranges[rows].T, log.sent[rows])
    by_object = defaultdict[int, list[_Request]](list)
    for key, *request in zip(*(each.tolist() for each in (objects[rows], *columns)), strict=True):
        by_object[key].append(_Request(*request))
    pieces = (_split(each, int(whole_sizes[each[0].row])) for each in by_object.values())
    return np.fromiter((piece for each in pieces for piece in each), PIECE)


def _split(
    requests: list[_Request], whole_size: int
) -> Iterator[tuple[int, int, int, float, float]]:
    """The pieces of one object's requests."""
    spans = list(_spans(requests, whole_size))
    extent, width = max(whole_size, *(span.stop for span in spans)), SLICE
    while sum(map(len, spans)) > PIECES_A_REQUEST * width * len(spans):
        width *= 2
    asked, sliced, sizes, uses = _Covered(), _Covered(), defaultdict[int, int](int), []
    for request, span in zip(requests, spans, strict=True):
        for number in range(span.start // width, (span.stop - 1) // width + 1):
            start, stop = max(span.start, number * width), min(span.stop, (number + 1) * width)
            sizes[number] += sliced.add(start - start % SLICE, min(extent, stop + -stop % SLICE))
            unseen = asked.add(start, stop) / (stop - start)
            uses.append((request.row, number, (stop - start) / len(span), unseen))
    return ((row, number, sizes[number], share, unseen) for row, number, share, unseen in uses)


def _spans(requests: list[_Request], whole_size: int) -> Iterator[range]:
    """The bytes that each request wants, at least one.

    Ranges that are not logged are laid end to end, so they repeat no more than they must.
    """
    ranges = [each for each in requests if each.is_range]
    placed = [each.first + _length(each) for each in ranges if each.first != NO_RANGE]
    suffixes = [_length(each) for each in ranges if each.first == NO_RANGE != each.last]
    # A 200 that was cut short does not tell the size.
    size = whole_size if max([*placed, *map(_length, ranges)]) <= whole_size + _HEAD else 0
    end = size or max([whole_size, *placed]) + max(suffixes, default=0)
    cursor = 0 if size else end
    for request in requests:
        length = min(_length(request), size) if size else _length(request)
        if not request.is_range:
            start, length = 0, max(1, whole_size)
        elif request.first != NO_RANGE:
            start = request.first
            length = min(length, size - start) if start < size else length
        elif request.last != NO_RANGE:
            start = end - length
        else:
            start = min(cursor, size - length) if size else cursor
            cursor = (start + length) % size if size else start + length
        yield range(start, start + length)


def _length(request: _Request) -> int:
    """What was sent of a range, but no more than was asked for."""
    if request.last == NO_RANGE:
        return max(1, request.sent)
    asked = request.last if request.first == NO_RANGE else request.last + 1 - request.first
    return max(1, min(asked, request.sent or asked))


class _Covered:
    """A set of bytes."""

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []

    def add(self, start: int, stop: int) -> int:
        """Adds these bytes, and returns how many of them are new."""
        met = slice(bisect_left(self._stops, start), bisect_right(self._starts, stop))
        starts, stops = self._starts[met], self._stops[met]
        start, stop = min([start, *starts]), max([stop, *stops])
        self._starts[met], self._stops[met] = [start], [stop]
        return stop - start - (sum(stops) - sum(starts))
