"""Reading small bodies. Those that are wanted during one round trip share the next."""

import asyncio
from itertools import islice

from proxy.stores.entry import Entry
from proxy.stores.redis.bodies import Backing
from proxy.stores.redis.link import BATCH
from proxy.stores.redis.names import Names
from proxy.stores.redis.record import body_of


class Reads:
    def __init__(self, store: Backing, names: Names) -> None:
        self._store, self._names = store, names
        self._wanted: dict[int, tuple[Entry, list[asyncio.Future[bytes | None]]]] = {}
        self._reader: asyncio.Task[None] | None = None

    async def get(self, entry: Entry) -> bytes | None:
        answer: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._wanted.setdefault(entry.stamp, (entry, []))[1].append(answer)
        if self._reader is None or self._reader.done():
            self._reader = asyncio.create_task(self._read())
        return await answer

    async def _read(self) -> None:
        while self._wanted:
            batch = [self._wanted.pop(stamp) for stamp in list(islice(self._wanted, BATCH))]
            commands = [("GET", self._names.record(entry)) for entry, _ in batch]
            records = await self._store.run(commands, sum(entry.size for entry, _ in batch))
            for (entry, answers), record in zip(batch, records or [None] * len(batch), strict=True):
                body = body_of(record, entry)
                if records and record is None:
                    self._store.vanished(entry)
                elif records and body is None:
                    self._store.damaged(entry)
                for answer in answers:
                    if not answer.done():
                        answer.set_result(body)
