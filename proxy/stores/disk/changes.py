"""The changes that are yet to reach the disk. They are made in batches, in order, by one thread."""

import asyncio
from dataclasses import dataclass, field

from proxy.stores.disk import record
from proxy.stores.disk.directory import Directory, delete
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


@dataclass
class Batch:
    entries: dict[int, Write | None] = field(default_factory=dict)
    """The last change to each key. None deletes its file."""
    unwanted_bodies: list[int] = field(default_factory=list)
    buffered: dict[int, bytes] = field(default_factory=dict)
    """The small bodies among `entries`, by stamp."""
    purges: bool = False
    journal: bytes | None = None
    """To be saved, before anything else."""
    done: asyncio.Event = field(default_factory=asyncio.Event)

    def __bool__(self) -> bool:
        return bool(self.entries or self.unwanted_bodies or self.purges)


@dataclass
class Failures:
    keys: list[int] = field(default_factory=list)
    bodies: list[int] = field(default_factory=list)
    journal: bool = False
    error: OSError | None = None


def apply(directory: Directory, batch: Batch) -> Failures:
    """This blocks. Deletions come first, to make room for the rest."""
    failures = Failures()
    if batch.journal is not None:
        try:
            directory.write_journal(batch.journal)
        except OSError as error:
            failures.journal, failures.error = True, error
    for body_id in batch.unwanted_bodies:
        try:
            delete(directory.body_path(body_id))
        except OSError as error:
            failures.bodies.append(body_id)
            failures.error = error
    for key, write in sorted(batch.entries.items(), key=lambda item: item[1] is not None):
        try:
            if write is None:
                directory.delete_entry(key)
            elif not _store(directory, write):
                failures.keys.append(key)
        except OSError as error:
            failures.keys.append(key)
            failures.error = error
    if batch.purges:
        directory.sync(list(batch.entries))
    return failures


def _store(directory: Directory, write: Write) -> bool:
    entry, content = write.entry, write.start
    if not entry.body_id:
        body = directory.read_body(entry) if write.body is None else write.body
        if body is None:
            return False
        content += record.encode_body(entry, body)
    directory.write_entry(entry.key, content)
    return True
