"""The order in which the entries' files are read when stock is taken.

A large store does not fit in the kernel's caches. Read in the order of its directories, each file
then costs a wait for its inode and one for its block. So the files are listed first, and read in
the order of their inodes, which is about that of the disk, with a prefetcher running ahead.
"""

from collections import defaultdict, deque
from collections.abc import Generator, Iterator
from itertools import islice

from proxy.stores.disk.directory import FIRST_READ, Directory, entry_name
from proxy.stores.disk.prefetch import Prefetcher

LISTING_STEP = 2048
"""Names that are listed before other work gets its turn."""
GROUP_BITS = 12
"""Neighbouring inodes are sorted as a group. Sorting them all at once would stall requests."""
PREFETCH_STEP, STEPS_AHEAD = 128, 2
PREFETCH_FROM = 2000
"""Fewer files are read sooner than a process starts."""
_KEY_BITS = 64


class Scan:
    """Its methods block, and so does the iterator. One thread must run them all."""

    def __init__(self, directory: Directory) -> None:
        self._root, self._unlisted = directory.root, directory.entry_files()
        self._groups: defaultdict[int, list[int]] = defaultdict(list)
        """Each number is an inode, with a key in the low bits."""

    def list_more(self) -> bool:
        """False once every file is listed."""
        files = list(islice(self._unlisted, LISTING_STEP))
        for key, inode in files:
            self._groups[inode >> GROUP_BITS].append(inode << _KEY_BITS | key)
        return bool(files)

    def files(self) -> Generator[tuple[int, bytes], None, None]:
        """The key of each file that was listed, and its start as it was a moment ago, if known.

        Closing it ends the prefetcher.
        """
        keys = self._in_order()
        if sum(map(len, self._groups.values())) < PREFETCH_FROM:
            yield from ((key, b"") for key in keys)
            return
        prefetcher, requested = Prefetcher(self._root, FIRST_READ), deque[list[int]]()
        try:
            while (step := list(islice(keys, PREFETCH_STEP))) or requested:
                if step:
                    prefetcher.request(map(entry_name, step))
                    requested.append(step)
                if len(requested) > STEPS_AHEAD or not step:
                    starts = prefetcher.answer() or [b""] * len(requested[0])
                    yield from zip(requested.popleft(), starts, strict=True)
        finally:
            prefetcher.close()

    def _in_order(self) -> Iterator[int]:
        for group in sorted(self._groups):
            for number in sorted(self._groups.pop(group)):
                yield number % 2**_KEY_BITS
