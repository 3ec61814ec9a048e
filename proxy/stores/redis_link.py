"""Commands to Redis, with a deadline. Every way in which they can fail is one exception."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import Any

import redis.asyncio as redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from policies.errors import InputError

Command = tuple[bytes | str | int, ...]

BYTES_PER_SECOND = 20 * 2**20
"""The slowest transfer that a deadline allows for."""
_SLICES = 4


class LinkError(Exception):
    pass


class RedisLink:
    def __init__(self, url: str, timeout: float) -> None:
        self._timeout = timeout
        try:
            client: Any = redis.Redis.from_url(
                url, retry=Retry(NoBackoff(), 0), socket_timeout=None, protocol=2
            )
            client.connection_pool.make_connection()  # Tries the URL's options; no I/O.
            self._client = client
        except (ValueError, TypeError, redis.RedisError) as error:
            # The library's message may quote part of a password that was not percent-encoded.
            raise InputError(
                "--store is not a valid Redis URL: check its port and options, and "
                "percent-encode the password"
            ) from error

    async def run(self, commands: Sequence[Command], size: int = 0) -> list[Any]:
        """A result for each command, or the error that Redis gave it. `size` bytes are moved."""
        pipeline = self._client.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        results: list[Any] = await self._bounded(pipeline.execute(raise_on_error=False), size)
        return results

    async def scan(self, pattern: bytes) -> AsyncIterator[list[bytes]]:
        cursor = None
        while cursor != 0:
            step = self._client.scan(cursor or 0, match=pattern, count=256)
            cursor, names = await self._bounded(step, 0)
            yield names

    async def close(self) -> None:
        await self._client.aclose()

    async def _bounded(self, work: Any, size: int) -> Any:
        task = asyncio.ensure_future(work)
        try:
            # In slices, so that a pause of this process is not taken for silence from Redis.
            for _ in range(_SLICES):
                await asyncio.wait(
                    [task], timeout=(self._timeout + size / BYTES_PER_SECOND) / _SLICES
                )
                if task.done():
                    return task.result()
            raise TimeoutError("no answer in time")
        except Exception as error:  # Garbage from the server surfaces as almost any type.
            raise LinkError(f"{type(error).__name__}: {str(error)[:200]}") from error
        finally:
            task.cancel()
