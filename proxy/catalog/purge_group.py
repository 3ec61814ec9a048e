"""Proxies that hear each other's purges and invalidations, through a stream in Redis.

Each reads on from its *position*, the last notice that it has applied. If that notice is no longer
in the stream, others may be gone too, so it purges everything. A proxy that has not read to the end
within the last second is *out of touch*, and must not trust what it stored before that.

A failover may lose Redis's last writes. So a sender keeps each order until it has read its own
notice back, and sends it again if that never comes. From then on its position vouches for it.
"""

import asyncio
import contextlib
import logging
import re
import secrets
import time
from collections.abc import Awaitable, Callable, Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec

from proxy.catalog.purges import EVERYTHING, Order
from proxy.rules.spelling import canonical_target
from proxy.stores.fault_log import FaultLog
from proxy.stores.redis.stream import BATCH, EMPTY, Stream, StreamError, StreamFull

log = logging.getLogger(__name__)

MAX_DELAY = 1
"""Seconds after a purge for which another proxy may still serve the page."""
POLL_INTERVAL = 0.1
MAX_UNSENT = 10_000
MAX_NAME = 512
"""Anybody can cause an invalidation, so one with a longer target is announced by its start."""
NOTICE_VERSION = 1
_CUT_ESCAPE = re.compile(rb"%.?\Z")
_POSITION_HEADER = b"parsicache purge group position, version 1\n"


class _Notice(msgspec.Struct, array_like=True):
    version: int
    sender: int
    orders: list[Order]


class PurgeGroup:
    def __init__(self, stream: Stream, position_file: Path | None) -> None:
        """With no `position_file`, nothing that is stored outlives this process."""
        self._stream, self._position_file = stream, position_file
        self._sender = secrets.randbits(62)
        self._position: bytes | None = None
        self._saved_position: bytes | None = None
        self._in_touch_until, self._is_failing = 0.0, False
        self._save_faults = FaultLog("the place in the purge group is being saved again")
        self._fullness = FaultLog("the purge group's Redis has room again")
        self._unsent: dict[Order, None] = {}
        self._unread: dict[bytes, Order] = {}
        """Those that Redis has taken, by position, until they have been read back."""
        self._talking = asyncio.Lock()
        """Held to send or read, so that a notice is in `_unread` before it can be read."""
        self._tasks: list[asyncio.Task[None]] = []

    def is_in_touch(self) -> bool:
        return time.monotonic() < self._in_touch_until

    async def start(
        self, apply: Callable[[list[Order]], Awaitable[Any]], settle: Callable[[], Awaitable[bool]]
    ) -> None:
        """`settle` says whether the store has made all purges so far permanent."""
        self._apply, self._settle = apply, settle
        self._position = self._saved_position = _read_position(self._position_file)
        await self._poll()
        self._tasks = [
            asyncio.create_task(job) for job in (self._keep_polling(), self._keep_saving())
        ]

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._unread and not self._is_failing:
            await self._poll()
        if not await self.publish([]) and (self._unsent or self._unread):
            log.warning("the purge group never heard of some purges; repeat them on another proxy")
        await self._save_position()
        await self._stream.close()

    async def publish(self, orders: list[Order]) -> bool:
        """Send orders to the group. False if they must wait until Redis is back, or has room."""
        self._enqueue(orders)
        with contextlib.suppress(StreamError):
            if not self._is_failing:
                return await self._send()
        return False

    def announce(self, invalidation: Order) -> None:
        """It is sent with the next poll."""
        if max(map(len, (invalidation.host or b"", *invalidation.targets))) > MAX_NAME:
            starts = (canonical_target(target)[:MAX_NAME] for target in invalidation.targets)
            invalidation = Order(prefixes=frozenset(_CUT_ESCAPE.sub(b"", each) for each in starts))
        self._enqueue([invalidation])

    def _enqueue(self, orders: Iterable[Order]) -> None:
        self._unsent |= dict.fromkeys(orders)
        if len(self._unsent) > MAX_UNSENT:
            self._unsent = {EVERYTHING: None}

    async def _keep_polling(self) -> None:
        while True:
            await asyncio.sleep(POLL_INTERVAL)
            await self._poll()

    async def _poll(self) -> None:
        try:
            while not await self._exchange():
                pass
        except StreamError as error:
            if not self._is_failing:
                log.warning(
                    "out of touch with the purge group, so entries are refetched: %s", error
                )
            self._is_failing = True
        else:
            if self._is_failing:
                log.info("in touch with the purge group again")
            self._is_failing = False

    async def _send(self) -> bool:
        """Send the orders that wait. False if Redis is full. Raises StreamError."""
        async with self._talking:
            for _ in range(0, len(self._unsent), BATCH):
                orders = list(islice(self._unsent, BATCH))
                for order in orders:
                    del self._unsent[order]
                try:
                    positions = await self._stream.add(list(map(self._notice, orders)))
                except BaseException as error:
                    self._enqueue(orders)
                    if not isinstance(error, StreamFull):
                        raise
                    self._fullness.report(f"the purge group's Redis is full; purges wait: {error}")
                    return False
                self._unread.update(zip(positions, orders, strict=True))
                self._fullness.clear()
        return True

    async def _exchange(self) -> bool:
        """Apply the group's next notices, and send ours. True if those were the last."""
        asked, notices = time.monotonic(), await self._read()
        if notices is None:
            await self._start_cold()
            return False
        if notices:
            orders = (order for _, data in notices for order in self._orders_in(data))
            await self._apply(list(dict.fromkeys(orders)))
            self._position = notices[-1][0]
        if is_last := len(notices) < BATCH:
            self._in_touch_until = asked + MAX_DELAY
        await self._send()
        return is_last

    async def _read(self) -> list[tuple[bytes, bytes]] | None:
        """Read the next notices, and queue again those of ours that Redis may have lost."""
        if self._position is None:
            return None
        async with self._talking:
            notices = await self._stream.read_after(self._position)
            for position, _ in notices or ():
                self._unread.pop(position, None)
            if notices is None or len(notices) < BATCH:
                self._enqueue(self._unread.values())
                self._unread = {}
        return notices

    async def _start_cold(self) -> None:
        # If Redis has gone back to a snapshot, a proxy that is away cannot tell what it has missed.
        if self._position is not None and await self._stream.has_before(self._position):
            self._enqueue([EVERYTHING])
        try:
            (position,) = await self._stream.add([self._notice()])
        except StreamFull:  # Any notice will do as a position. Those after it only purge more.
            position = await self._stream.first_position()
        await self._send()
        if self._position is not None:
            log.warning("the purge group no longer has all purges since ours; starting cold")
        elif self._position_file is not None:
            log.warning(
                "starting cold, with no place in the purge group at %s", self._position_file
            )
        await self._apply([EVERYTHING])
        self._position = position

    def _notice(self, *orders: Order) -> bytes:
        return msgspec.msgpack.encode(_Notice(NOTICE_VERSION, self._sender, list(orders)))

    def _orders_in(self, data: bytes) -> list[Order]:
        """A notice that cannot be read may have been about anything."""
        with contextlib.suppress(msgspec.DecodeError):
            notice = msgspec.msgpack.decode(data, type=_Notice)
            if notice.version == NOTICE_VERSION:
                return [] if notice.sender == self._sender else notice.orders
        return [EVERYTHING]

    async def _keep_saving(self) -> None:
        while True:
            await self._save_position()
            await asyncio.sleep(MAX_DELAY)

    async def _save_position(self) -> None:
        """An older position only makes the next run purge more, so a failure does no harm."""
        position, file = self._position, self._position_file
        is_new = position not in (EMPTY, self._saved_position)
        if file and position and is_new and await self._settle():
            try:
                await asyncio.to_thread(_write_position, file, position)
            except OSError as error:
                text = f"a restart may be cold: cannot write {file}: {error.strerror}"
                self._save_faults.report(text)
            else:
                self._saved_position = position
                self._save_faults.clear()


def _read_position(file: Path | None) -> bytes | None:
    with contextlib.suppress(OSError):
        text = file.read_bytes() if file else b""
        if text.startswith(_POSITION_HEADER) and text.endswith(b"\n"):
            return text[len(_POSITION_HEADER) : -1]
    return None


def _write_position(file: Path, position: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(_POSITION_HEADER + position + b"\n")
