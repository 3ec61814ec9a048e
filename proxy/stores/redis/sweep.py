"""Bringing Redis and the catalog in step: at the start, after a failure, and for new sources.

Keys that may be another site's are neither offered nor deleted; see `ownership.py`.
"""

from dataclasses import dataclass, field

from proxy.limits import MAX_HEAD
from proxy.rules.urls import url_parts
from proxy.stores.entry import Entry
from proxy.stores.redis.bodies import LargeBodies
from proxy.stores.redis.health import raise_for_faults
from proxy.stores.redis.link import RedisLink
from proxy.stores.redis.markers import Markers
from proxy.stores.redis.names import Kind, Name, Names
from proxy.stores.redis.ownership import Ownership
from proxy.stores.redis.record import body_offset, entry_of
from proxy.stores.store import Owner

FIRST_READ = 2048


@dataclass
class Sweep:
    link: RedisLink
    names: Names
    ownership: Ownership
    markers: Markers
    owner: Owner
    large: LargeBodies
    seen: set[int] = field(default_factory=set)
    """The stamps of the records that are known to be there, or on their way."""
    others_have_unmarked: bool = False
    _body_is_ours: dict[int, bool] = field(default_factory=dict)
    """For the large bodies of the unmarked records that were read."""

    async def run(self, adopting: bool) -> None:
        """The first sweep offers what a past run left. Raises LinkError."""
        has_chunks = False
        async for found in self.link.scan(self.names.any_key):
            names = self._perhaps_ours(found)
            has_chunks |= any(name.kind is Kind.CHUNK for name in names)
            records = [name for name in names if name.kind is Kind.RECORD]
            ours = await self._take_stock(self._strangers(records), adopting)
            self.seen.update(name.stamp for name in records)
            garbage = [name for name in names if name.kind is Kind.GARBAGE]
            await self._unlink(self._strangers(ours) + garbage)
        await self.owner.keep_only(lambda entry: entry.stamp in self.seen)
        if has_chunks:  # Only now is it known which of them have an entry.
            async for found in self.link.scan(self.names.any_chunk):
                await self._unlink(list(filter(self._is_spare_chunk, self._perhaps_ours(found))))

    def _perhaps_ours(self, found: list[bytes]) -> list[Name]:
        names = map(self.names.parse, found)
        return [name for name in names if not name.source or name.source in self.ownership.sources]

    async def _take_stock(self, records: list[Name], adopting: bool) -> list[Name]:
        """Offers those that may be adopted. Returns all but those of other sites."""
        ours = [name for name in records if name.source and not adopting]
        to_read = [name for name in records if not name.source or adopting]
        for name, entry in zip(to_read, await self._entries_in(to_read), strict=True):
            if entry is None:
                ours.append(name)
            elif name.source or await self._owns_unmarked(entry):
                ours.append(name)
                if adopting and not self._may_be_purged(entry):
                    self.large.store.holders.offer(self.owner, entry)
        return ours

    async def _entries_in(self, records: list[Name]) -> list[Entry | None]:
        """None for a record that is unreadable, or is not under its own name."""
        if not records:
            return []
        starts = await self.link.run([("GETRANGE", n.text, 0, FIRST_READ - 1) for n in records])
        raise_for_faults(starts)
        entries = []
        for name, start in zip(records, starts, strict=True):
            if isinstance(start, bytes) and FIRST_READ < body_offset(start) < 4 * MAX_HEAD:
                (start,) = await self.link.run([("GETRANGE", name.text, 0, body_offset(start) - 1)])
                raise_for_faults([start])
            entry = entry_of(start) if isinstance(start, bytes) else None
            entries.append(entry if entry and self.names.record(entry) == name.text else None)
        return entries

    async def _owns_unmarked(self, entry: Entry) -> bool:
        is_ours = await self.ownership.owns_unmarked(url_parts(entry.url)[2])
        self.others_have_unmarked |= not is_ours
        if entry.body_id:
            self._body_is_ours[entry.body_id] = is_ours
        return is_ours

    def _may_be_purged(self, entry: Entry) -> bool:
        if entry.source:
            return self.markers.forbid([entry.source], unmarked=False)
        sources = self.ownership.sources_of(url_parts(entry.url)[2])
        return self.markers.forbid(sources, unmarked=True)

    def _is_spare_chunk(self, name: Name) -> bool:
        if name.kind is not Kind.CHUNK or self.large.is_wanted(name.body_id):
            return False
        if name.source:
            return True
        if name.body_id in self._body_is_ours:
            return self._body_is_ours[name.body_id]
        # It has no record. A site with the source 0 may be writing it at this moment.
        sole_heir = self.ownership.has_taken_over and not self.others_have_unmarked
        return 0 in self.ownership.sources or sole_heir

    async def _unlink(self, names: list[Name]) -> None:
        if names:
            raise_for_faults(await self.link.run([("UNLINK", name.text) for name in names]))

    def _strangers(self, records: list[Name]) -> list[Name]:
        return [name for name in records if not self.owner.holds(name.key, name.stamp)]
