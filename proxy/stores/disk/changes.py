"""The changes that are yet to reach the disk. They are made in batches, in order, by one thread."""

import asyncio
import contextlib
from dataclasses import dataclass, field

from proxy.stores.disk import record
from proxy.stores.disk.directory import Directory, delete, size_on_disk
from proxy.stores.entry import Entry


@dataclass(slots=True)
class Write:
    entry: Entry
    start: bytes
    """The file, up to the body."""
    body: bytes | None
    """None if it is the one that the entry's file has now."""
    renews: bool = False
    """A 304 has confirmed its large body, so it can be served even if this write fails."""

    @property
    def size(self) -> int:
        """What its file takes on the disk."""
        return size_on_disk(len(self.start)) if self.entry.body_id else self.entry.charge


@dataclass
class Batch:
    entries: dict[int, Write | None] = field(default_factory=dict)
    """The last change to each key. None deletes its file."""
    unwanted_bodies: list[int] = field(default_factory=list)
    buffered: dict[int, bytes] = field(default_factory=dict)
    """The small bodies among `entries`, by stamp."""
    purges: bool = False
    """A purge is unconfirmed if one of its changes fails."""
    syncs: bool = False
    """It ends with a sync of all changes so far, those of earlier batches too."""
    journal: bytes | None = None
    """To be saved, before anything else."""
    done: asyncio.Event = field(default_factory=asyncio.Event)

    def __bool__(self) -> bool:
        return bool(self.entries or self.unwanted_bodies or self.purges or self.syncs)

    def to_write(self) -> tuple[int, int]:
        """In bytes and in files."""
        sizes = [write.size for write in self.entries.values() if write is not None]
        return sum(sizes), len(sizes)


@dataclass
class Outcome:
    failed_keys: list[int] = field(default_factory=list)
    failed_bodies: list[int] = field(default_factory=list)
    not_durable: bool = False
    """The journal or the sync has failed."""
    error: OSError | None = None
    free: tuple[float, float] | None = None
    """The disk's free space afterwards."""


def apply(directory: Directory, batch: Batch) -> Outcome:
    """This blocks. Deletions come first, to make room for the rest."""
    outcome = Outcome()
    if batch.journal is not None:
        try:
            directory.write_journal(batch.journal)
        except OSError as error:
            outcome.not_durable, outcome.error = True, error
    for body_id in batch.unwanted_bodies:
        try:
            delete(directory.body_path(body_id))
        except OSError as error:
            outcome.failed_bodies.append(body_id)
            outcome.error = error
    for key, write in sorted(batch.entries.items(), key=lambda item: item[1] is not None):
        try:
            if write is None:
                directory.delete_entry(key)
            elif not _store(directory, write):
                outcome.failed_keys.append(key)
        except OSError as error:
            outcome.failed_keys.append(key)
            outcome.error = error
    if batch.syncs:
        try:
            directory.sync()
        except OSError as error:
            outcome.not_durable, outcome.error = True, error
    with contextlib.suppress(OSError):
        outcome.free = directory.free_space()
    return outcome


def _store(directory: Directory, write: Write) -> bool:
    entry, content = write.entry, write.start
    if not entry.body_id:
        body = directory.read_body(entry) if write.body is None else write.body
        if body is None:
            return False
        content += record.encode_body(entry, body)
    directory.write_entry(entry.key, content)
    return True
