"""From what the user names to traces: a path, `-`, a Citi Bike month or year, or a generator."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

from loadgen.traces import archives
from loadgen.traces.builder import Builder
from loadgen.traces.citibike_download import fetch_months
from loadgen.traces.formats import read_file
from loadgen.traces.lower_bound import lower_bound
from loadgen.traces.options import ReadOptions
from loadgen.traces.streams import Source, explaining
from loadgen.traces.synthetic import synthetic
from loadgen.traces.trace import Trace
from policies.errors import InputError
from policies.spec import parse_spec

GENERATORS: dict[str, Callable[..., Trace]] = {"synthetic": synthetic, "lower-bound": lower_bound}


def load_one(source: str, options: ReadOptions, limit: int | None = None) -> Trace:
    """Several months are joined into one trace."""
    if source.partition(":")[0] in GENERATORS:
        spec = parse_spec(source, "trace", GENERATORS)
        return replace(spec.factory(**spec.parameters), name=source).head(limit)
    if source.startswith("citibike:"):
        paths = list(map(str, fetch_months(source, options).values()))
        return _read(source, paths, replace(options, month=None)).head(limit)
    return _read(source, [source], options).head(limit)


def load_joined(sources: Sequence[str], options: ReadOptions, limit: int | None = None) -> Trace:
    """One trace of several files, such as a log and its rotated ones, in the order of time."""
    if len(sources) == 1 and sources[0].partition(":")[0] in (*GENERATORS, "citibike"):
        return load_one(sources[0], options, limit)
    paths = sorted({os.path.realpath(path): path for path in sources}.values(), key=_oldest_first)
    name = paths[-1] + f" and {len(paths) - 1} more" * (len(paths) > 1)
    return _read(name, paths, options, by_time=True).head(limit)


def _oldest_first(path: str) -> int:
    """For requests of the same second, or with no time: access.log.2 is older than access.log.1."""
    rotation = re.search(r"\.(\d{1,4})(?:\.(?:gz|xz|zst|bz2))?$", path)
    return -int(rotation[1]) if rotation else 0


def load_each(
    source: str, options: ReadOptions, limit: int | None = None, split_archives: bool = False
) -> Iterator[Trace]:
    """A Citi Bike year gives a trace a month. With `split_archives`, so does a yearly zip."""
    if source.startswith("citibike:"):
        for name, path in fetch_months(source, options).items():
            yield _read(name, [str(path)], replace(options, month=None)).head(limit)
    elif (
        split_archives
        and not (options.month or options.member)
        and len(months := _months(source)) > 1
    ):
        for month in months:
            yield _read(f"{source} {month}", [source], replace(options, month=month)).head(limit)
    else:
        yield load_one(source, options, limit)


def _months(path: str) -> list[str]:
    if not Path(path).is_file():
        return []
    with _opened(path, path) as source:
        if not source.is_zip:
            return []
        with archives.opened_zip(source) as archive:
            return list(archives.months_in(archive))


def _read(name: str, paths: list[str], options: ReadOptions, by_time: bool = False) -> Trace:
    trace = _built(name, paths, options, by_time).finish()
    if trace.format not in ("csv", "citibike"):
        return trace
    again = partial(_read_column, name, paths, replace(options, progress=None), by_time)
    return replace(trace, read_column=again)


def _read_column(
    name: str, paths: list[str], options: ReadOptions, by_time: bool, column: str
) -> Sequence[float]:
    """Read the files anew for one more column. Keeping every column would cost every user."""
    if not all(path != "-" and Path(path).is_file() for path in paths):
        raise InputError(f"column {column!r} needs a trace that can be read twice, so not a pipe")
    builder = _built(name, paths, replace(options, number_column=column), by_time)
    builder.finish()
    return builder.numbers


def _built(name: str, paths: list[str], options: ReadOptions, by_time: bool) -> Builder:
    builder = Builder(name, options)
    builder.sort_by_default = by_time
    for path in paths:
        with _opened(path, "standard input" if path == "-" else path) as source:
            if (options.month or options.member) and not source.is_zip:
                raise InputError(
                    f"--month and --member pick from a zip, and {path} is none; leave them out"
                )
            if source.sample or len(paths) == 1:  # A log that has just been rotated is empty.
                _read_source(source, builder)
    return builder


def _read_source(source: Source, builder: Builder) -> None:
    if not source.is_zip:
        read_file(source, builder)
        return
    options = builder.options
    with archives.opened_zip(source) as archive:
        outermost = "!" not in source.name.removeprefix(builder.name)
        if outermost and options.month and not archives.months_in(archive):
            raise InputError(
                f"--month picks by the names in a zip, and none in {source.name} has a month; "
                "pick a file with --member"
            )
        wanted = options.member if outermost else None
        chosen = archives.chosen_members(archive, source.name, options.month, wanted)
        if not (wanted or options.month) and (others := archives.passed_over(archive, chosen)):
            builder.note(
                f"not read, as copies or as no month's trips: {', '.join(others[:6])}"
                + ", ..." * (len(others) > 6)
            )
        for member in chosen:
            name = f"{source.name}!{member.filename}"
            with explaining(name), archives.open_member(archive, member, source.name) as stream:
                _read_source(Source(name, stream, source.depth + 1).decompressed(), builder)


@contextlib.contextmanager
def _opened(path: str, name: str) -> Iterator[Source]:
    with explaining(name), contextlib.ExitStack() as stack:
        stream: IO[bytes] = (
            sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        )
        yield Source(name, stream).decompressed()
