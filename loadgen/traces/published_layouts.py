"""The layouts of the traces that researchers have published. A new one is an entry here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

Column = int | str
Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Published:
    """Columns count from 0, or go by the names in its header, in lower case and without marks."""

    looks_like: str
    """The names that its header must have, or else a pattern for its rows, joined by commas."""
    key: tuple[Column, ...]
    operation: Column | None = None
    reads: tuple[str, ...] = ()
    size: Column | None = None
    range_sent: tuple[Column, Column, Column] | None = None
    """For a size of -1: the range's start, the response's bytes, and those of its header."""
    time: Column | None = None
    seconds_per_tick: float | None = 1
    """None if the unit goes by how large the numbers are."""
    ticks_at_1970: int = 0
    lifetime: Column | None = None
    """In seconds, with 0 for none. A read may leave it to the last write of its key."""
    repeats: Column | None = None
    """How many requests the row stands for."""
    blocks: int | None = None
    """How many consecutive keys it asks for."""
    width: int | None = None
    """Given if its key may hold the delimiter."""
    numeric_keys: bool = False
    behaves_so: Callable[[Rows], bool] | None = None
    """For a layout of bare numbers, which any table could have: whether they act as its own do."""
    meaning: str = ""
    """Its columns in words, if it has `behaves_so`."""

    @property
    def has_header(self) -> bool:
        return isinstance(self.key[0], str)


def _are_block_runs(rows: Rows) -> bool:
    """ARC's last column counts the rows. In some of its traces, the last two are always 0."""
    starts, counts, unused, numbers = ([int(row[n]) for row in rows] for n in range(4))
    if all(after == before + 1 for before, after in pairwise(numbers)):
        return len(rows) > 2
    could_be_times_and_keys = starts == sorted(starts) and len(set(counts)) > 1
    are_short = min(counts) > 0 and max(counts) <= 4096
    return are_short and not (any(unused) or any(numbers) or could_be_times_and_keys)


def _are_timed_objects(rows: Rows) -> bool:
    """Time seldom goes back, and an id comes again, as a rule with the size that it had."""
    steps_back = sum(float(after[0]) < float(before[0]) for before, after in pairwise(rows))
    repeats = len(rows) - len({row[1] for row in rows})
    same_size = len(rows) - len({(row[1], row[2]) for row in rows})
    is_sized = 2 * sum(int(row[2]) > 0 for row in rows) > len(rows)
    return is_sized and 20 * steps_back <= len(rows) and 3 * same_size >= 2 * repeats > 0


def _wikimedia(*key: str) -> Published:
    names = ", ".join((*key, "responsesize"))
    return Published(names, key, size="responsesize", time="relativeunix", numeric_keys=True)


PUBLISHED: dict[str, tuple[Published, ...]] = {
    "cachelib": (
        Published(
            "key, size, op, opcount",
            key=("key",),
            operation="op",
            reads=("get", "get_lease"),
            size="size",
            time="optime",
            lifetime="ttl",
            repeats="opcount",
        ),
    ),
    "meta-cdn": (
        Published(
            "cachekey, objectsize, responsesize, responseheadersize, rangestart",
            key=("cachekey",),
            size="objectsize",
            range_sent=("rangestart", "responsesize", "responseheadersize"),
            time="timestamp",
            lifetime="ttl",
            seconds_per_tick=None,
        ),
    ),
    "wikimedia": (
        _wikimedia("hashedhostpathquery"),  # 2019, text
        _wikimedia("hashedpathquery"),  # 2019, upload
        _wikimedia("hashedhostandpath", "uriquery"),  # 2016
        _wikimedia("hashedhostpath", "uriquery"),
        Published(  # 2016 with no header. The last column names Wikimedia's cache servers.
            r"-?\d+,(?:\?.*)?,[^,]*,\d+,(?:[^,]*,)?cp\d{4}\b.*",
            key=(0, 1),
            size=3,
            numeric_keys=True,
        ),
    ),
    "twitter": (
        Published(
            r"\d+,.+,\d+,\d+,\d+,(?:gets?|set|add|replace|cas|append|prepend|delete|incr|decr),\d+",
            key=(1,),
            operation=5,
            reads=("get", "gets"),
            size=3,
            time=0,
            lifetime=6,
            width=7,
        ),
    ),
    "msr": (
        Published(
            r"\d{17,18},\w+,\d+,(?:Read|Write),\d+,\d+,\d+",
            key=(1, 2, 4),
            operation=3,
            reads=("read",),
            size=5,
            time=0,
            seconds_per_tick=1e-7,
            ticks_at_1970=116_444_736_000_000_000,
        ),
    ),
    "spc": (
        Published(
            r"\d+,\d+,\d+,[rRwW],[\d.eE+-]+(?:,.*)?",
            key=(0, 1),
            operation=3,
            reads=("r",),
            size=2,
            time=4,
        ),
    ),
    "arc": (
        Published(
            r"\d{1,20}(?:,\d{1,20}){3}",
            key=(0,),
            blocks=1,
            behaves_so=_are_block_runs,
            meaning="first block and count of blocks",
        ),
    ),
    "webcachesim": (
        Published(
            r"\d{1,20}(?:\.\d+)?,-?\d+,\d{1,15}(?:,-?\d[\d.eE-]*)*",
            key=(1,),
            size=2,
            time=0,
            seconds_per_tick=None,
            numeric_keys=True,
            behaves_so=_are_timed_objects,
            meaning="time, key and size",
        ),
    ),
}
