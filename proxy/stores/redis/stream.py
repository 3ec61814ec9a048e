"""A bounded stream of messages in Redis, on which a purge group's notices travel."""

import contextlib
import re
from typing import Any
from urllib.parse import parse_qsl, urlencode

from policies.errors import InputError

MAX_LENGTH = 100_000
TIMEOUT = 0.5
BATCH = 256
_POSITION = re.compile(rb"\d{1,19}-\d{1,19}")


class StreamError(Exception):
    pass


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
        """Gives their positions. Raises StreamError."""
        positions = []
        start = ("XADD", self.key, "MAXLEN", "~", MAX_LENGTH, "*", "message")
        for first in range(0, len(messages), BATCH):
            positions += await self._run([(*start, m) for m in messages[first : first + BATCH]])
        return positions

    async def read_after(self, position: bytes) -> list[tuple[bytes, bytes]] | None:
        """Up to `BATCH`, each with its position. None if `position` is not in the stream."""
        if not _POSITION.fullmatch(position):
            return None
        (found,) = await self._run([("XRANGE", self.key, position, "+", "COUNT", BATCH + 1)])
        if not found or found[0][0] != position:
            return None
        return [(place, fields.get(b"message", b"")) for place, fields in found[1:]]

    async def has_before(self, position: bytes) -> bool:
        """Raises StreamError."""
        command = ("XRANGE", self.key, "-", position, "COUNT", 1)
        return bool(_POSITION.fullmatch(position) and (await self._run([command]))[0])

    async def close(self) -> None:
        await self._link.close()

    async def _run(self, commands: list[tuple[Any, ...]]) -> list[Any]:
        try:
            if not self._is_prepared:
                await self._link.prepare()
            self._is_prepared, results = True, await self._link.run(commands)
            for result in results:
                if isinstance(result, Exception):
                    raise self._link_error(str(result)[:200])
        except self._link_error as error:
            self._is_prepared = False
            with contextlib.suppress(self._link_error):
                await self._link.reconnect()
            raise StreamError(str(error)) from None
        return results
