"""A process that has the kernel load files shortly before we read them.

A file that is not in the page cache takes ten times as long to read, half of it in the processor.
A thread cannot do that work on the side: after each system call it would wait for the event loop
to give up the interpreter. The process only gives advice, so nothing depends on it.

This file is also its program, and so imports nothing of ours.
"""

import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterable


class Prefetcher:
    def __init__(self, root: str, size: int) -> None:
        """It loads the first `size` bytes of files under `root`. This blocks, briefly."""
        self._process: subprocess.Popen[bytes] | None = None
        if hasattr(os, "posix_fadvise"):
            with contextlib.suppress(OSError):
                self._process = subprocess.Popen(
                    [sys.executable, "-I", "-S", __file__, root, str(size)],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,
                )

    def request(self, names: Iterable[str]) -> None:
        """It never waits: names are dropped if the process is far behind."""
        if self._process is not None and (pipe := self._process.stdin) is not None:
            os.set_blocking(pipe.fileno(), False)
            with contextlib.suppress(OSError):
                os.write(pipe.fileno(), "\n".join((*names, "")).encode())

    def close(self) -> None:
        if (process := self._process) is not None:
            self._process = None
            process.kill()
            # It cannot end while it waits for a disk that hangs.
            threading.Thread(target=process.communicate, daemon=True).start()


def _serve(root: str, size: int) -> None:
    """It ends with its input, and so with the proxy."""
    os.chdir(root)
    for line in sys.stdin.buffer:
        with contextlib.suppress(OSError):
            descriptor = os.open(line[:-1], os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                os.posix_fadvise(descriptor, 0, size, os.POSIX_FADV_WILLNEED)
            finally:
                os.close(descriptor)


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
