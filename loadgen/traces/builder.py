"""A trace under construction. Readers add requests in batches, from one file or from several."""

from array import array
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from loadgen.logs.collector import Collector
from loadgen.logs.log import GET, Log
from loadgen.traces.lifetimes import completed, lifetime_in
from loadgen.traces.options import ReadOptions
from loadgen.traces.text import from_code_page
from loadgen.traces.times import TimeParser, are_serial_days, from_serial_days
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
        self.lifetimes, self.numbers = array("d"), array("d")
        """A reader that has these adds one for each request. The numbers are `number_column`'s."""
        self._sizes: NDArray[np.int64] | None = None
        self._collector: Collector | None = None

    def note(self, text: str) -> None:
        """Adds a remark for the user, unless it is empty or has been made."""
        if text:
            self._notes[text] = None

    def log_collector(self) -> Collector:
        """A log's rows go there, since its keys depend on whether it has several hosts."""
        are_keys = self.options.key_column is not None
        self._collector = self._collector or Collector(
            self.clock, self.skipped, self.note, are_keys
        )
        return self._collector

    def show_progress(self, requests: int) -> None:
        if self.options.progress is not None:
            self.options.progress(f"reading {self.name}", requests, None)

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
        self.show_progress(len(self._codes))

    def drop(self, keys: Iterable[str], cause: str) -> None:
        """Takes back the requests for these keys, in a trace that has no times."""
        codes = np.array(self._codes, np.uint32)
        kept = codes[~np.isin(codes, [self.places[key] for key in keys])]
        self.skipped[cause] += len(codes) - len(kept)
        self._codes = array("I", kept.tobytes())

    def finish(self) -> Trace:
        if not self._codes and not (self._collector and self._collector.gets):
            raise self._no_requests()
        if self._collector is not None:
            return self._of_log(self._collector.finish())
        codes = np.frombuffer(self._codes, np.uint32)
        times = np.frombuffer(self._times, np.int64) if self.timed else None
        order: NDArray[np.intp] | slice = slice(None)
        if (places := self._settle_times(times)) is not None and times is not None:
            codes, times, order = codes[places], times[places], places
        sizes = None if self._sizes is None else self._sizes[: len(self.places)]
        trace = self._trace(codes, sizes, times)
        if len(self.numbers) == len(codes):
            self.numbers = array("d", np.array(self.numbers)[order].tobytes())
        if len(self.lifetimes) == len(codes):
            return replace(trace, lifetimes=completed(np.array(self.lifetimes)[order], codes))
        return trace

    def _no_requests(self) -> InputError:
        skipped = +self.skipped
        causes = "; ".join(f"{count:,} skipped: {cause}" for cause, count in skipped.items())
        advice = "; --key-column names the column of keys" * ("no key" in skipped)
        kind = "GET requests" if "not a GET" in skipped else "requests"
        return InputError(f"{self.name} has no {kind}" + f" ({causes})" * bool(causes) + advice)

    def _of_log(self, log: Log) -> Trace:
        if (places := self._settle_times(log.times)) is not None:
            log = log.rows(places)
        gets = np.flatnonzero(log.kinds == GET)
        hosts = {log.urls[code].host for code in np.unique(log.url_codes[gets]).tolist()}
        apart = len(hosts - {""}) > 1
        names = (u.host + u.target if apart and u.target[0] == "/" else u.target for u in log.urls)
        place_of_url = [self.places.setdefault(name, len(self.places)) for name in names]
        codes = np.array(place_of_url, np.uint32)[log.url_codes[gets]]
        sizes = np.zeros(len(self.places), np.int64)
        np.maximum.at(sizes, codes, log.sizes[gets])
        times = None if log.times is None else log.times[gets]
        trace = self._trace(codes, sizes if log.has_sizes else None, times)
        lifetimes = np.array(list(map(lifetime_in, log.facts)))[log.fact_codes[gets]]
        return replace(trace, log=log, has_hosts=apart, lifetimes=completed(lifetimes, codes))

    def _settle_times(self, times: NDArray[np.int64] | None) -> NDArray[np.intp] | None:
        """Completes `times` in place. Returns the requests' order, if it is not the file's."""
        by_time = (self.options.order or ("time" if self.sort_by_default else "file")) == "time"
        if times is None:
            if by_time and (self.options.order or self.options.time_column):
                raise self._no_times()
            return None
        self.clock.resolve(times, self.name, by_time, self.format == "citibike", self.note)
        if self.format in ("csv", "log") and are_serial_days(times):
            self.note("its times are read as a spreadsheet's days, and not as seconds")
            times[:] = from_serial_days(times)
        in_order = not by_time or not (times[1:] < times[:-1]).any()
        return None if in_order else np.argsort(times, kind="stable")

    def _no_times(self) -> InputError:
        if self.options.time_column:
            advice = ", or a --time-column that holds times"
        else:
            advice = {
                "csv": ", or name them with --time-column",
                "log": ", or say where they are with --log-format or --time-column",
            }.get(self.format, "")
        return InputError(f"{self.name} has no times to sort by; give --order file{advice}")

    def _trace(
        self,
        codes: NDArray[np.uint32],
        sizes: NDArray[np.int64] | None,
        times: NDArray[np.int64] | None,
    ) -> Trace:
        names, notes = list(self.places), tuple(self._notes)
        trace = Trace(self.name, self.format, names, codes, sizes, +self.skipped, times, notes)
        return trace.compacted() if len(np.flatnonzero(np.bincount(codes))) < len(names) else trace
