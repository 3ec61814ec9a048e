"""A bounded stream of messages in Redis, on which a purge group's notices travel."""

import contextlib
import re
from typing import Any
from urllib.parse import parse_qsl, urlencode

from policies.errors import InputError

MAX_LENGTH = 100_000
TIMEOUT = 0.5
BATCH = 256
EMPTY = b"0-0"
"""The position in a stream that has no message. It is lost as soon as there is one."""
_POSITION = re.compile(rb"\d{1,19}-\d{1,19}")


class StreamError(Exception):
    pass


class StreamFull(StreamError):
    """Redis has no room in memory or on its disk. It can still be read."""


class Stream:
    def __init__(self, url: str) -> None:
        """`url` is that of Redis, with `name=` among its options. Raises InputError."""
        # Importing redis is slow, and most runs do without it.
        from proxy.stores.redis.link import LinkError, open_link

        server, _, query = url.partition("?")
        options = dict(parse_qsl(query, keep_blank_values=True))
        if not re.fullmatch(r"[\w.:-]{1,128}", name := options.pop("name", "default"), re.ASCII):
            raise InputError("purge_group: a name has up to 128 letters, digits and _ . : -")
        if "decode_responses" in options:
            raise InputError("purge_group: notices are not text, so leave out decode_responses")
        try:
            self._link = open_link(f"{server}?{urlencode(options)}".removesuffix("?"), TIMEOUT)
        except InputError as error:
            raise InputError(str(error).replace("--store", "purge_group")) from None
        self.key = f"parsicache-purges:v1:{name}"
        self._link_error, self._is_prepared = LinkError, False

    async def add(self, messages: list[bytes]) -> list[bytes]:
        """Append up to `BATCH` messages, and give their positions. Raises StreamError."""
        start = ("XADD", self.key, "MAXLEN", "~", MAX_LENGTH, "*", "message")
        return await self._run([(*start, message) for message in messages])

    async def first_position(self) -> bytes:
        """Raises StreamError."""
        (found,) = await self._run([("XRANGE", self.key, "-", "+", "COUNT", 1)])
        return found[0][0] if found else EMPTY

    async def read_after(self, position: bytes) -> list[tuple[bytes, bytes]] | None:
        """Read up to `BATCH` messages, each with its position. None if `position` is gone.

        Raises StreamError, also for a replica: it may be cut off for long before it knows that.
        """
        if not _POSITION.fullmatch(position):
            return None
        command = ("XRANGE", self.key, position, "+", "COUNT", BATCH + 1)
        (found,) = await self._run([command], on_primary=True)
        if (found[0][0] if found else EMPTY) != position:
            return None
        return [(place, fields.get(b"message", b"")) for place, fields in found[1:]]

    async def has_before(self, position: bytes) -> bool:
        """Raises StreamError."""
        command = ("XRANGE", self.key, "-", position, "COUNT", 1)
        return bool(_POSITION.fullmatch(position) and (await self._run([command]))[0])

    async def close(self) -> None:
        await self._link.close()

    async def _run(self, commands: list[tuple[Any, ...]], on_primary: bool = False) -> list[Any]:
        try:
            if not self._is_prepared:
                await self._link.prepare()
            run = self._link.run_on_primary if on_primary else self._link.run
            self._is_prepared, results = True, await run(commands)
            for result in results:
                if isinstance(result, Exception):
                    raise self._error_for(result)
        except self._link_error as error:
            self._is_prepared = False
            with contextlib.suppress(self._link_error):
                await self._link.reconnect()
            raise StreamError(str(error)) from None
        return results

    def _error_for(self, refusal: Exception) -> Exception:
        from redis.exceptions import NoPermissionError, OutOfMemoryError

        text = str(refusal)[:200]
        if isinstance(refusal, OutOfMemoryError) or text.startswith("MISCONF"):
            return StreamFull(text)
        if isinstance(refusal, NoPermissionError):
            text = f"Redis's ACL must allow XADD and XRANGE on the key {self.key}: {text}"
        return self._link_error(text)
