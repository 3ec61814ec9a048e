"""A process that reads the starts of files shortly before we need them.

A file that is not in the page cache takes ten times as long to read, half of it in the processor.
A thread cannot do that work on the side: after each system call it would wait for the event loop
to give up the interpreter. Whatever the process fails to read, the caller reads itself.

This file is also its program, and so imports nothing of ours.
"""

import contextlib
import marshal
import os
import subprocess
import sys
import threading
from collections.abc import Iterable

_LENGTH_SIZE = 8


class Prefetcher:
    """Its methods block. The requests that are unanswered must fit in a pipe together."""

    def __init__(self, root: str, size: int) -> None:
        """It reads the first `size` bytes of files under `root`."""
        self._process: subprocess.Popen[bytes] | None = None
        with contextlib.suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__, root, str(size)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def request(self, names: Iterable[str]) -> None:
        if self._process is not None and (pipe := self._process.stdin) is not None:
            with contextlib.suppress(OSError):
                os.write(pipe.fileno(), f"{' '.join(names)}\n".encode())

    def answer(self) -> list[bytes]:
        """To the oldest request. It is empty if the process has failed, as is a file that has."""
        if self._process is not None and (pipe := self._process.stdout) is not None:
            with contextlib.suppress(OSError, EOFError):
                return list(marshal.loads(pipe.read(int.from_bytes(pipe.read(_LENGTH_SIZE)))))
        return []

    def close(self) -> None:
        if (process := self._process) is not None:
            self._process = None
            process.kill()
            # It cannot end while it waits for a disk that hangs.
            threading.Thread(target=process.communicate, daemon=True).start()


def _serve(root: str, size: int) -> None:
    """It ends with its input, and so with the proxy."""
    os.chdir(root)
    for line in sys.stdin:
        # All are asked for before any is waited for, so that the disk works on them together.
        descriptors = [_open(name, size) for name in line.split()]
        answer = marshal.dumps([_read(descriptor, size) for descriptor in descriptors])
        sys.stdout.buffer.write(len(answer).to_bytes(_LENGTH_SIZE) + answer)
        sys.stdout.buffer.flush()


def _open(name: str, size: int) -> int | None:
    try:
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | getattr(os, "O_NOATIME", 0)
        descriptor = os.open(name, flags)
    except OSError:
        return None
    with contextlib.suppress(OSError, AttributeError):  # Not every system takes advice.
        os.posix_fadvise(descriptor, 0, size, os.POSIX_FADV_WILLNEED)
    return descriptor


def _read(descriptor: int | None, size: int) -> bytes:
    if descriptor is None:
        return b""
    try:
        return os.read(descriptor, size)
    except OSError:
        return b""
    finally:
        os.close(descriptor)


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
