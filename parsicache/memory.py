"""How a long-running service has Python and the C library manage its memory."""

import asyncio
import contextlib
import ctypes
import gc
import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path

SWEEP_SECONDS = 0.25
SWEEPS_A_COUNT = 240
TOLERATED_OBJECTS = 100_000
TRIM_SECONDS = 1.0
TOLERATED_FREE_MEMORY, TOLERATED_GARBAGE = 16 * 2**20, 64 * 2**20


class Collector:
    """Collects garbage in steps so small that no request notices.

    Python collects young objects once their number has grown. In a full cache it hardly grows,
    while the lists of the policy's queues are all replaced by young ones, and a collection that
    comes at last must walk millions of their members. So a timer sweeps the young objects instead.

    Walking the old ones is as slow, and few of them are ever in a cycle. That is done only when
    their number has doubled.
    """

    def __init__(self) -> None:
        """It runs for as long as the event loop does."""
        gc.freeze()
        gc.set_threshold(10_000, 20, 1000)
        self._sweeps = self._alive = 0
        self._sweep()

    def _sweep(self) -> None:
        gc.collect(1)
        self._sweeps += 1
        is_time_to_count = self._sweeps % SWEEPS_A_COUNT == 0
        if is_time_to_count and len(gc.get_objects()) > 2 * self._alive + TOLERATED_OBJECTS:
            gc.collect()
            self._alive = len(gc.get_objects())
        asyncio.get_running_loop().call_later(SWEEP_SECONDS, self._sweep)


def calm_the_allocator() -> None:
    """Have glibc reuse the memory of a large body's pieces.

    By default it gives each back to the kernel at once, and the page faults of the next halve the
    speed of large hits. Other C libraries are left as they are.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8  # From malloc.h.
        for option, value in ((trim_threshold, 2**24), (mmap_threshold, 2**22), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


async def keep_returning_memory(in_use: Callable[[], int]) -> None:
    """Act when the resident size has drawn away from what the service says that it uses.

    glibc keeps freed memory that lies below any that is in use, until it is told to trim. If that
    does not help, the rest may be in cycles, which only a full collection finds. Both take time.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    trim = ctypes.CDLL(None).malloc_trim

    def gap() -> int:
        return _resident_size() - in_use()

    after_trim = after_collection = sys.maxsize
    while True:
        with contextlib.suppress(OSError):  # There may be no descriptor to spare, or no /proc.
            if gap() > after_trim + TOLERATED_FREE_MEMORY:
                trim(0)
                if gap() > after_collection + max(TOLERATED_GARBAGE, in_use() // 4):
                    gc.collect()
                    trim(0)
                    after_collection = gap()
                after_trim = gap()
            after_trim, after_collection = min(after_trim, gap()), min(after_collection, gap())
        await asyncio.sleep(TRIM_SECONDS)


def _resident_size() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
