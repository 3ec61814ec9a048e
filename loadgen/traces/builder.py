"""A trace under construction. Readers add requests in batches, from one file or from several."""

from array import array
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from loadgen.traces.options import ReadOptions
from loadgen.traces.text import from_code_page
from loadgen.traces.times import TimeParser
from loadgen.traces.trace import Trace
from policies.errors import InputError

NO_KEY = 2**32 - 1


class Codes(dict[str, int]):
    """Numbers keys by their spelling in the file. Each spelling is tidied only once."""

    def __init__(self, builder: "Builder", tidy: Callable[[str], str]) -> None:
        self._builder, self._tidy = builder, tidy

    def __missing__(self, spelling: str) -> int:
        name, places = self._tidy(spelling), self._builder.places
        if not name.isascii() and (decoded := from_code_page(name)) != name:
            name = decoded
            self._builder.note(
                "not UTF-8, so read as Windows-1252; --encoding names another code page"
            )
        code = self[spelling] = places.setdefault(name, len(places)) if name else NO_KEY
        return code


class Builder:
    def __init__(self, name: str, options: ReadOptions) -> None:
        self.name, self.options = name, options
        self.format = ""
        self.sort_by_default = False
        self.places: dict[str, int] = {}
        self.skipped: Counter[str] = Counter()
        self.clock = TimeParser(options.date_order)
        self.timed = True
        """False once any request has come without a time."""
        self._notes: dict[str, None] = {}
        self._codes, self._times = array("I"), array("q")
        self._sizes: NDArray[np.int64] | None = None

    def note(self, text: str) -> None:
        self._notes[text] = None

    def add(
        self,
        codes: Iterable[int],
        times: NDArray[np.int64] | None = None,
        sizes: Iterable[int] | None = None,
    ) -> None:
        batch = np.fromiter(codes, np.uint32)
        self._codes.frombytes(batch.tobytes())
        if times is None:
            self.timed = False
        else:
            self._times.frombytes(times.tobytes())
        if sizes is not None:
            known = np.zeros(0, np.int64) if self._sizes is None else self._sizes
            if len(known) < len(self.places):
                known = np.pad(known, (0, 2 * len(self.places) - len(known)))
            np.maximum.at(known, batch, np.fromiter(sizes, np.int64))
            self._sizes = known
        if self.options.progress is not None:
            self.options.progress(f"reading {self.name}", len(self._codes), None)

    def finish(self) -> Trace:
        if not self._codes:
            causes = "; ".join(
                f"{count:,} skipped: {cause}" for cause, count in self.skipped.items()
            )
            raise InputError(f"{self.name} has no requests" + (f" ({causes})" if causes else ""))
        codes, times = np.frombuffer(self._codes, np.uint32), None
        order = self.options.order or ("time" if self.sort_by_default else "file")
        if self.timed:
            times = np.frombuffer(self._times, np.int64)
            self.clock.resolve(
                times, self.name, order == "time", self.format == "citibike", self.note
            )
        if order == "time":
            if times is None:
                raise InputError(f"{self.name} has no times to sort by; see --time-column")
            if (times[1:] < times[:-1]).any():
                places = np.argsort(times, kind="stable")
                codes, times = codes[places], times[places]
        sizes = None if self._sizes is None else self._sizes[: len(self.places)]
        trace = Trace(
            self.name,
            self.format,
            list(self.places),
            codes,
            sizes,
            +self.skipped,
            times,
            tuple(self._notes),
        )
        return (
            trace.compacted()
            if len(np.flatnonzero(np.bincount(codes))) < len(self.places)
            else trace
        )
