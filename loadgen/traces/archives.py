"""Which members of a zip hold the trace.

Citi Bike's archives hold months in parts, in nested zips, in duplicate, and among a Mac's litter.
"""

import contextlib
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, cast

from loadgen.traces.streams import Source
from policies.errors import InputError

Member = zipfile.ZipInfo

_MONTH = re.compile(r"(?<!\d)(20\d\d)-?(0[1-9]|1[0-2])(?![-_]?\d).*trip.?data", re.IGNORECASE)
_PART = re.compile(r"data.*?[-_ ](?:part)?[-_ ]?(\d{1,3})(?:\.[a-z]+)+$", re.IGNORECASE)
_LITTER = re.compile(
    r"(^|/)(__MACOSX/|\.[^./]|(thumbs\.db|desktop\.ini|readme[^/]*|licen[sc]e[^/]*)$)",
    re.IGNORECASE,
)


def month_of(name: str) -> str | None:
    """`2018-08`, if this is the name of one month's trips."""
    base = PurePosixPath(name).name
    match = None if re.match(r"\D*\d{6}-\d{6}", base) else _MONTH.search(base)
    return f"{match[1]}-{match[2]}" if match else None


@contextlib.contextmanager
def opened_zip(source: Source) -> Iterator[zipfile.ZipFile]:
    with contextlib.ExitStack() as stack:
        file = source.stream
        if not source.is_plain_file:  # A zip is read from its end.
            file = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(cast(IO[bytes], source), file)
        yield stack.enter_context(zipfile.ZipFile(file))


def months_in(archive: zipfile.ZipFile) -> dict[str, list[Member]]:
    """For each month, one copy of it: its parts in order. Of several copies, the largest."""
    copies: dict[str, dict[str, dict[int, Member]]] = {}
    for member in _files(archive):
        if month := month_of(member.filename):
            part = _PART.search(member.filename.rpartition("/")[2])
            copy = member.filename.rpartition("/")[0] + "/" if part else member.filename
            copies.setdefault(month, {}).setdefault(copy, {})[int(part[1]) if part else 1] = member
    months = {}
    for month in sorted(copies):
        parts = max(copies[month].values(), key=lambda c: sum(m.file_size for m in c.values()))
        months[month] = [parts[number] for number in sorted(parts)]
    return months


def chosen_members(
    archive: zipfile.ZipFile, name: str, month: str | None, wanted: str | None
) -> list[Member]:
    files = _files(archive)
    if any(member.filename == "[Content_Types].xml" for member in files):
        raise InputError(f"{name} is an Office document; save the sheet as CSV")
    if wanted is not None:
        files = [m for m in files if wanted in (m.filename, PurePosixPath(m.filename).name)]
    elif months := months_in(archive):
        chosen = list(months) if month is None else [matching_month(month, list(months), name)]
        return [member for each in chosen for member in _complete(months[each], name)]
    distinct = list({(member.CRC, member.file_size): member for member in files}.values())
    if len(distinct) == 1:
        return distinct
    names = ", ".join(member.filename for member in _files(archive)[:12])
    if not names:
        raise InputError(f"{name} holds no files")
    if wanted is not None and not distinct:
        raise InputError(f"{name} has no file {wanted!r}; give --member one of {names}")
    raise InputError(f"{name} holds {names}; choose one with --member")


def _complete(parts: list[Member], name: str) -> list[Member]:
    last = _PART.search(parts[-1].filename.rpartition("/")[2])
    if len(parts) > 1 and last and int(last[1]) > len(parts):
        raise InputError(
            f"{name} lacks a part that comes before {parts[-1].filename}; --member reads one "
            "part alone"
        )
    return parts


def passed_over(archive: zipfile.ZipFile, chosen: list[Member]) -> list[str]:
    return [member.filename for member in _files(archive) if member not in chosen]


def matching_month(text: str, months: list[str], name: str) -> str:
    """`text` is `2018-08`, `201808` or `8`."""
    digits = text.replace("-", "")
    found = [m for m in months if digits == m.replace("-", "") or digits.zfill(2) == m[5:]]
    if len(found) != 1:
        raise InputError(
            f"--month {text} must name one of the months in {name}: {', '.join(months)}"
        )
    return found[0]


def open_member(archive: zipfile.ZipFile, member: Member, name: str) -> IO[bytes]:
    try:
        return archive.open(member)
    except (RuntimeError, NotImplementedError) as error:
        cause = "is encrypted" if member.flag_bits & 1 else f"cannot be unpacked ({error})"
        raise InputError(f"{name}: {member.filename} {cause}; unzip it first") from error


def _files(archive: zipfile.ZipFile) -> list[Member]:
    return [m for m in archive.infolist() if not m.is_dir() and not _LITTER.search(m.filename)]
