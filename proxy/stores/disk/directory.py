"""The disk store's directory. Every method here may block, and so runs in a thread.

    parsicache-1/           locked while a proxy uses it; the number is the format's version
      0/ … f/KEY.entry      an entry, with its body if that is small
      bodies/ID.body        a large body
      purges                what was purged while stock was being taken
      incoming              the file that is being written, until it is renamed

Nothing else is ever written or deleted, inside that directory or beside it.
"""

import contextlib
import errno
import fcntl
import os
import re
from collections.abc import Iterator
from pathlib import Path

from policies.errors import InputError
from proxy.limits import MAX_HEAD
from proxy.stores.disk import record
from proxy.stores.disk.record import Record
from proxy.stores.disk.syncing import sync_directory
from proxy.stores.entry import Entry

SHARDS = "0123456789abcdef"
FIRST_READ = 4096
OPEN_FLAGS = os.O_NOFOLLOW | os.O_NONBLOCK
"""Neither a link nor a pipe that has one of our names is followed."""
PRIVATE = 0o600
DISK_BLOCK = 4096
NAME_SIZE = 64
"""About what a file takes in its directory."""
_NO_ACCESS_TIME = getattr(os, "O_NOATIME", 0)
"""Or the first read of each file would cost a write of its inode."""
_MAX_ENTRY_FILE = 16 * MAX_HEAD
_OUR_NAME = re.compile(r"([0-9a-f]{16})\.(entry|body)")


def is_passing(error: OSError) -> bool:
    """It says nothing about the file, which may well be sound."""
    return error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


def entry_name(key: int) -> str:
    return f"{key >> 60:x}/{key:016x}.entry"


def size_on_disk(file_size: int) -> int:
    return file_size + -file_size % DISK_BLOCK + NAME_SIZE


class Directory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = str(path / f"parsicache-{record.VERSION}")
        self._journal, self._incoming = f"{self.root}/purges", f"{self.root}/incoming"
        self._lock: int | None = None
        self._unsynced: set[str] = set()
        """The folders in which a name may have changed since their last sync."""

    @property
    def is_synced(self) -> bool:
        """This does not block."""
        return not self._unsynced

    def open(self) -> None:
        """Take the directory, anew if it has been removed. Raises InputError or OSError."""
        try:
            os.makedirs(self.root, 0o700, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"--store: {self.path} is not a directory") from None
        if self._lock is not None and os.path.samestat(os.fstat(self._lock), os.stat(self.root)):
            return
        self.close()
        self._lock = os.open(self.root, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise InputError(f"--store: another proxy is using {self.path}") from None
            raise
        # An earlier run may have left deletions that it never synced.
        self._unsynced = {self.root, *(f"{self.root}/{shard}" for shard in SHARDS)}

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def try_writing(self) -> None:
        """Raises OSError unless entries can be stored."""
        for name in (*SHARDS, "bodies"):
            os.makedirs(f"{self.root}/{name}", 0o700, exist_ok=True)
        self._write(None, bytes(FIRST_READ))

    def free_space(self) -> tuple[float, float]:
        """In bytes and in files. Some file systems do not tell."""
        about, unknown = os.statvfs(self.root), float("inf")
        in_bytes = about.f_bavail * about.f_frsize if about.f_blocks else unknown
        return in_bytes, about.f_favail if about.f_files else unknown

    def body_path(self, body_id: int) -> str:
        return f"{self.root}/bodies/{body_id:016x}.body"

    def read_body(self, entry: Entry) -> bytes | None:
        """A small one. None if it has vanished or is damaged."""
        return record.body_of(_read(self._entry_path(entry.key), entry.charge), entry)

    def read_entry(self, key: int, start: bytes = b"") -> Record[Entry] | None:
        """`start` is that of its file, if the caller has read it."""
        start = start or _read(self._entry_path(key), FIRST_READ)
        if FIRST_READ < (end := record.payload_end(start)) < _MAX_ENTRY_FILE:
            start = _read(self._entry_path(key), end)
        found = record.decode(start, record.ENTRY)
        return found if found is not None and found.content.key == key else None

    def has_entry(self, key: int) -> bool:
        return os.path.lexists(self._entry_path(key))

    def write_entry(self, key: int, content: bytes) -> None:
        self._write(self._path_to_change(key), content)

    def delete_entry(self, key: int) -> None:
        delete(self._path_to_change(key))

    def read_journal(self) -> bytes | None:
        return _read(self._journal, 2**26) if os.path.lexists(self._journal) else None

    def write_journal(self, content: bytes | None) -> None:
        if content is None:
            delete(self._journal)
        else:
            self._unsynced.add(self.root)
            self._write(self._journal, content, durably=True)

    def sync(self) -> None:
        """Make every change to an entry's name, and the journal, outlive a loss of power."""
        for folder in sorted(self._unsynced):
            with contextlib.suppress(FileNotFoundError):  # Its entries have gone with it.
                sync_directory(folder)
            self._unsynced.remove(folder)

    def entry_files(self) -> Iterator[tuple[int, int]]:
        """The key and the inode of each."""
        for shard in SHARDS:
            yield from self._listed(shard, "entry")

    def body_ids(self) -> Iterator[int]:
        return (body_id for body_id, _ in self._listed("bodies", "body"))

    def _listed(self, folder: str, kind: str) -> Iterator[tuple[int, int]]:
        with contextlib.suppress(FileNotFoundError), os.scandir(f"{self.root}/{folder}") as files:
            for file in files:
                ours = _OUR_NAME.fullmatch(file.name)
                if ours and ours[2] == kind and file.is_file(follow_symlinks=False):
                    yield int(ours[1], 16), file.inode()

    def _entry_path(self, key: int) -> str:
        return f"{self.root}/{entry_name(key)}"

    def _path_to_change(self, key: int) -> str:
        path = self._entry_path(key)
        self._unsynced.add(path.rpartition("/")[0])
        return path

    def _write(self, path: str | None, content: bytes, durably: bool = False) -> None:
        """The file gets its name only once it is whole. With no `path`, it is only tried."""
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | OPEN_FLAGS
        descriptor = os.open(self._incoming, flags, PRIVATE)
        try:
            write_all(descriptor, content, 0)
            if durably:
                os.fsync(descriptor)
            if path is None:
                delete(self._incoming)
            else:
                os.replace(self._incoming, path)
        except OSError:
            delete(self._incoming)
            raise
        finally:
            os.close(descriptor)


def delete(path: str) -> None:
    with contextlib.suppress(FileNotFoundError, IsADirectoryError):
        os.unlink(path)


def write_all(descriptor: int, data: bytes, offset: int) -> None:
    written = 0
    while written < len(data):
        written += os.pwrite(descriptor, memoryview(data)[written:], offset + written)


def _read(path: str, size: int) -> bytes:
    """Empty if the file is absent or unreadable."""
    try:
        try:
            descriptor = os.open(path, os.O_RDONLY | OPEN_FLAGS | _NO_ACCESS_TIME)
        except PermissionError:  # Only a file's owner may ask for that.
            descriptor = os.open(path, os.O_RDONLY | OPEN_FLAGS)
        try:
            return os.read(descriptor, size)
        finally:
            os.close(descriptor)
    except OSError as error:
        if is_passing(error):
            raise
        return b""
