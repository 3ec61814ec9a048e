"""Bringing Redis and the catalog in step, at the start and after every failure."""

from dataclasses import dataclass

from proxy.limits import MAX_HEAD
from proxy.stores.redis.bodies import LargeBodies
from proxy.stores.redis.health import raise_for_faults
from proxy.stores.redis.link import RedisLink
from proxy.stores.redis.record import body_offset, entry_of
from proxy.stores.store import Owner

FIRST_READ = 2048


@dataclass
class Sweep:
    link: RedisLink
    namespace: bytes
    owner: Owner
    large: LargeBodies
    seen: set[int]
    """The stamps of the records that are known to be there, or on their way."""

    async def run(self, adopting: bool) -> None:
        """The first sweep offers what a past run left. Raises LinkError."""
        has_chunks = False
        async for found in self.link.scan(self.namespace + b"*"):
            names = [name for name in found if not name.startswith(self.large.prefix)]
            has_chunks |= len(names) < len(found)
            if adopting:
                await self._offer(self._strangers(names))
            self.seen.update(self._key_and_stamp(name)[1] for name in names)
            await self._unlink(self._strangers(names))
        await self.owner.keep_only(lambda entry: entry.stamp in self.seen)
        if has_chunks:  # Only now is it known which of them have an entry.
            async for names in self.link.scan(self.large.prefix + b"*"):
                await self._unlink([name for name in names if not self.large.is_wanted(name)])

    async def _offer(self, names: list[bytes]) -> None:
        starts = await self.link.run([("GETRANGE", name, 0, FIRST_READ - 1) for name in names])
        raise_for_faults(starts)
        for name, start in zip(names, starts, strict=True):
            if isinstance(start, bytes) and FIRST_READ < body_offset(start) < 4 * MAX_HEAD:
                (start,) = await self.link.run([("GETRANGE", name, 0, body_offset(start) - 1)])
            if isinstance(start, bytes) and (entry := entry_of(start)) is not None:
                self.large.store.holders.offer(self.owner, entry)

    async def _unlink(self, names: list[bytes]) -> None:
        if names:
            raise_for_faults(await self.link.run([("UNLINK", name) for name in names]))

    def _strangers(self, names: list[bytes]) -> list[bytes]:
        return [name for name in names if not self.owner.holds(*self._key_and_stamp(name))]

    def _key_and_stamp(self, name: bytes) -> tuple[int, int]:
        try:
            key, stamp = (int(part, 16) for part in name[len(self.namespace) :].split(b":"))
        except ValueError:
            return -1, -1
        return key, stamp
