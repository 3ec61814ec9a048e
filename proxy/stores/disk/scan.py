"""The order in which the entries' files are read when stock is taken.

A large store does not fit in the kernel's caches. Read in the order of its directories, each file
then costs a wait for its inode and one for its block. So the files are listed first, and read in
the order of their inodes, which is about that of the disk, with a prefetcher running ahead.
"""

import resource
from collections import defaultdict, deque
from collections.abc import Generator, Iterator
from itertools import chain, islice

from proxy.stores.disk.directory import FIRST_READ, Directory, entry_name
from proxy.stores.disk.prefetch import Prefetcher

LISTING_STEP = 2048
"""Names that are listed before other work gets its turn."""
GROUP_BITS = 12
"""Neighbouring inodes are sorted as a group. Sorting them all at once would stall requests."""
PREFETCH_STEP, STEPS_AHEAD = 512, 3
PREFETCH_FROM = 4096
"""Blocks of 512 bytes that must have come from the disk. Files in the page cache need no help."""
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

    def keys(self) -> Generator[int, None, None]:
        """Of the files that were listed. Closing it ends the prefetcher."""
        keys, before = self._in_order(), _blocks_read()
        while _blocks_read() - before < PREFETCH_FROM:
            if not (step := list(islice(keys, PREFETCH_STEP))):
                return
            yield from step
        prefetcher, requested = Prefetcher(self._root, FIRST_READ), deque[list[int]]()
        try:
            while step := list(islice(keys, PREFETCH_STEP)):
                prefetcher.request(map(entry_name, step))
                requested.append(step)
                if len(requested) > STEPS_AHEAD:
                    yield from requested.popleft()
            yield from chain.from_iterable(requested)
        finally:
            prefetcher.close()

    def _in_order(self) -> Iterator[int]:
        for group in sorted(self._groups):
            for number in sorted(self._groups.pop(group)):
                yield number % 2**_KEY_BITS


def _blocks_read() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_inblock
