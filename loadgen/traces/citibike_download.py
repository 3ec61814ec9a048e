"""Citi Bike's months, fetched once into the user's cache directory.

The trips are Citi Bike's, under its data sharing policy: https://citibikenyc.com/data-sharing-policy
"""

import contextlib
import fcntl
import io
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import platformdirs

from loadgen.files import writing
from loadgen.traces import archives
from loadgen.traces.bucket import BucketError, RemoteFile, list_bucket
from loadgen.traces.options import ReadOptions
from policies.errors import InputError

CREDIT = "trip data by Citi Bike; its data policy: https://citibikenyc.com/data-sharing-policy"
CACHE_VERSION = 1
"""A cached month is a zip of that month's files, as they were published."""
LAST_YEARLY = 2023

_FIRST_MONTH = {"": "2013-06", "jc-": "2015-09"}
_SOURCE = re.compile(r"citibike:(jc-|)(20\d\d)(?:-(0[1-9]|1[0-2]))?", re.ASCII)


def fetch_months(source: str, options: ReadOptions) -> dict[str, Path]:
    """The file of each month that `source` names, by the month's own name as a trace."""
    match = _SOURCE.fullmatch(source.lower())
    if match is None:
        raise InputError(
            f"{source} should be like citibike:2018-08, citibike:jc-2021-02 or citibike:2018"
        )
    city, year, number = match.groups()
    months = [f"{year}-{n}" for n in ([number] if number else [f"{n:02}" for n in range(1, 13)])]
    months = [month for month in months if month >= _FIRST_MONTH[city]]
    if not months:
        raise InputError(f"{source} is too early: that data begins with {_FIRST_MONTH[city]}")
    if options.month:
        months = [archives.matching_month(options.month, months, source)]
    directory = (
        options.cache_dir or platformdirs.user_cache_path("parsicache")
    ) / f"citibike-v{CACHE_VERSION}"
    paths = {month: directory / f"{city}{month}.zip" for month in months}
    if not all(path.exists() for path in paths.values()):
        with _only_downloader(directory):
            if missing := {month: path for month, path in paths.items() if not path.exists()}:
                _Download(source, city, year, options).fetch(missing)
    found = {f"citibike:{city}{month}": path for month, path in paths.items() if path.exists()}
    if not found:
        raise InputError(f"{options.citibike_url} has no trips for {source}")
    return found


@contextlib.contextmanager
def _only_downloader(directory: Path) -> Iterator[None]:
    """Waits for any other process that is downloading there, since it may fetch the same month."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(directory, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"cannot write {directory}: {error.strerror}; see --cache-dir") from error
    try:
        with contextlib.suppress(OSError):  # Where there are no locks, each downloads for itself.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


class _Download:
    def __init__(self, source: str, city: str, year: str, options: ReadOptions) -> None:
        self._source, self._city, self._year, self._options = source, city, year, options
        self._base = options.citibike_url.rstrip("/")

    def fetch(self, paths: dict[str, Path]) -> None:
        """Months that the bucket does not have are left out."""
        first = next(iter(paths))
        name = self._usual_name(first)
        try:
            sizes = list_bucket(self._base)
            homes = {month: self._home_of(month, sizes) for month in paths}
            for name in dict.fromkeys(filter(None, homes.values())):
                self._extract(name, sizes[name], {m: paths[m] for m in paths if homes[m] == name})
        except (BucketError, zipfile.BadZipFile, zlib.error, EOFError) as error:
            picked = (
                f" with --month {first}" if len(paths) == 1 and not archives.month_of(name) else ""
            )
            raise InputError(
                f"cannot fetch {self._source} ({error}). Download {self._base}/{name} by hand "
                f"(its name may differ a little), and give that file as the trace{picked}"
            ) from error

    def _usual_name(self, month: str) -> str:
        if self._city:
            return f"JC-{month.replace('-', '')}-citibike-tripdata.csv.zip"
        yearly = int(self._year) <= LAST_YEARLY
        return f"{self._year if yearly else month.replace('-', '')}-citibike-tripdata.zip"

    def _home_of(self, month: str, sizes: dict[str, int]) -> str | None:
        """The month's own archive if there is one, else the year's."""
        zips = [
            n
            for n in sizes
            if n.lower().endswith(".zip") and n.lower().startswith("jc") == bool(self._city)
        ]
        monthly = [name for name in zips if archives.month_of(name) == month]
        yearly = [name for name in zips if re.match(rf"(?i)(jc.)?{self._year}[-_ ][a-z]", name)]
        return max(monthly or yearly, key=sizes.__getitem__, default=None)

    def _extract(self, name: str, size: int, paths: dict[str, Path]) -> None:
        def report(fetched: int) -> None:
            if self._options.progress is not None:
                self._options.progress(f"bytes fetched of {name}", fetched, None)

        directory = next(iter(paths.values())).parent
        remote = io.BufferedReader(RemoteFile(self._base, name, size, directory, report))
        with remote, zipfile.ZipFile(remote) as archive:
            months = archives.months_in(archive)
            if own := archives.month_of(name):  # Its members' names may be misspelt.
                months[own] = months.get(own) or archives.chosen_members(archive, name, None, None)
            for month in [month for month in paths if month in months]:
                with (
                    writing(paths[month]) as file,
                    zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as kept,
                ):
                    for member in months[month]:
                        with (
                            archives.open_member(archive, member, name) as data,
                            kept.open(
                                PurePosixPath(member.filename).name, "w", force_zip64=True
                            ) as copy,
                        ):
                            shutil.copyfileobj(data, copy, 2**20)
