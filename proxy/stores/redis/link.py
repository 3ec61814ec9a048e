"""Commands to Redis, with a deadline. Every way in which they can fail is one exception."""

import asyncio
import random
import re
from collections.abc import AsyncIterator, Sequence
from itertools import pairwise
from typing import Any

import redis.asyncio as redis
from redis.asyncio.cluster import ClusterNode, RedisCluster
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException

from policies.capacity import readable_size
from policies.errors import InputError
from proxy.stores.redis.tls import SharedTls

Command = tuple[bytes | str | int, ...]

BATCH = 256
"""The most commands of one kind in a round trip."""
BYTES_PER_SECOND = 20 * 2**20
"""The slowest transfer that a deadline allows for."""
MAX_KNOWN_NODES = 1000
_DISCOVERY = BYTES_PER_SECOND
"""Finding the nodes gets one more second."""
_SLICES = 4


class LinkError(Exception):
    pass


class RedisLink:
    def __init__(self, url: str, timeout: float) -> None:
        self._timeout = timeout
        self._tls: SharedTls | None = None
        self._connected_before: set[int] = set()
        self._has_reconnected = False
        try:
            self._client = self._connect(url)
        except InputError:
            raise
        except (ValueError, TypeError, redis.RedisError, RedisClusterException) as error:
            # The library's message may quote part of a password that was not percent-encoded.
            raise InputError(
                "--store is not a valid Redis URL: check its port and options, and "
                "percent-encode the password"
            ) from error

    def _connect(self, url: str) -> Any:
        """Reads the certificates, and does no other I/O."""
        client: Any = redis.Redis.from_url(
            url, retry=Retry(NoBackoff(), 0), socket_timeout=None, protocol=2
        )
        pool = client.connection_pool
        pool.connection_kwargs["redis_connect_func"] = self._on_connect
        if url.startswith("rediss:"):
            self._tls = SharedTls(pool.connection_kwargs)
            pool.connection_class = self._tls.connection_class
        pool.make_connection()  # Tries the URL's options.
        return client

    async def _on_connect(self, connection: redis.Connection) -> None:
        await connection.on_connect()
        self._has_reconnected |= id(connection) in self._connected_before
        self._connected_before.add(id(connection))

    def may_have_restarted(self) -> bool:
        """Whether the library has replaced a closed connection since the last call.

        It does so without an error, so nothing else shows a restart between two commands.
        """
        has_reconnected, self._has_reconnected = self._has_reconnected, False
        if has_reconnected:
            self._connected_before.clear()  # The pool's other connections would tell the same.
        return has_reconnected

    async def prepare(self) -> None:
        """Called before each health check."""

    async def reconnect(self) -> None:
        """After a failover, only a new connection to the same address reaches the new server."""
        if self._tls is not None:
            self._tls.refresh()
        await self._disconnect()

    async def _disconnect(self) -> None:
        self._connected_before.clear()
        await self._bounded(self._client.connection_pool.disconnect(), 0)

    async def run(self, commands: Sequence[Command], size: int = 0) -> list[Any]:
        """A result for each command, or the error that Redis gave it. `size` bytes are moved."""
        results: list[Any] = await self._bounded(self._pipelined(commands), size)
        return results

    async def run_on_primary(self, commands: Sequence[Command]) -> list[Any]:
        """Run commands that only read, and raise LinkError if a replica has answered them."""
        # Unlike ROLE and INFO, HELLO is open to every user. Before Redis 6 it is an error.
        *results, greeting = await self.run([*commands, ("HELLO", 2)])
        if isinstance(greeting, list) and (b"role", b"replica") in pairwise(greeting):
            raise LinkError("Redis is a replica; reconnecting until its address leads to a primary")
        return results

    async def _pipelined(self, commands: Sequence[Command]) -> Any:
        pipeline = self._client.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        return await pipeline.execute(raise_on_error=False)

    async def scan(self, pattern: bytes) -> AsyncIterator[list[bytes]]:
        cursor = None
        while cursor != 0:
            step = self._client.scan(cursor or 0, match=pattern, count=256)
            cursor, names = await self._bounded(step, 0)
            yield names

    async def memory_remark(self, capacity: int) -> str | None:
        """Says so if Redis may not hold `capacity` bytes. A user who may not ask hears nothing."""
        try:
            (info,) = await self.run([("INFO", "memory")])
        except LinkError:
            return None
        most = info.get("maxmemory") if isinstance(info, dict) else None
        if not isinstance(most, int) or not 0 < most < capacity:
            return None
        return f"the capacity is {readable_size(capacity)}, but Redis's maxmemory is only " + (
            readable_size(most)
        )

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


class ClusterLink(RedisLink):
    """`redis+cluster://host:port,host:port`. The library follows slots as they move.

    The store is up while every primary answers. After a failure the cluster is discovered anew,
    from any node that was ever known.
    """

    def _connect(self, url: str) -> Any:
        scheme, _, rest = url.partition("://")
        credentials, at, rest = rest.rpartition("@")
        hosts, slash, options = re.split(r"([/?]|$)", rest, maxsplit=1)
        start = scheme.removesuffix("+cluster") + "://" + credentials + at
        self._settings: list[dict[str, Any]] = [
            dict(parse_url(start + host + slash + options)) for host in hosts.split(",")
        ]
        self._known = {
            (each.pop("host", ""), each.pop("port", 6379)): None for each in self._settings
        }
        if scheme.startswith("rediss"):
            self._tls = SharedTls(self._settings[0])
        self._broken = False
        return self._new_client()

    def _new_client(self) -> Any:
        settings: dict[str, Any] = {
            "protocol": 2,
            "socket_timeout": self._timeout + 1,
        } | {name: each for name, each in self._settings[0].items() if not name.startswith("ssl_")}
        settings["ssl"] = settings.pop("connection_class", None) is not None
        # A frozen node must not always be the first one tried.
        nodes = [
            ClusterNode(*address) for address in random.sample(list(self._known), len(self._known))
        ]
        client = RedisCluster(startup_nodes=nodes, retry=Retry(NoBackoff(), 1), **settings)
        if self._tls is not None:  # It takes no argument for this.
            client.get_connection_kwargs()["connection_class"] = self._tls.connection_class
            for node in client.startup_nodes:
                node.connection_class = self._tls.connection_class
        return client

    async def _disconnect(self) -> None:
        self._broken = True

    async def run_on_primary(self, commands: Sequence[Command]) -> list[Any]:
        """A cluster's replica sends its clients to the primary by itself."""
        return await self.run(commands)

    async def memory_remark(self, capacity: int) -> str | None:
        """A cluster is shared by replicas whose number is not known here."""
        return None

    async def prepare(self) -> None:
        if self._broken:
            old, self._client = self._client, self._new_client()
            await self._bounded(old.aclose(), 0)
        self._broken = True
        await self._bounded(self._client.initialize(), _DISCOVERY)
        self._known |= {(node.host, node.port): None for node in self._client.get_nodes()}
        while len(self._known) > MAX_KNOWN_NODES:
            self._known.popitem()
        states = await asyncio.gather(
            *(
                self._bounded(self._client.cluster_info(target_nodes=node), 0)
                for node in self._client.get_primaries()
            ),
            return_exceptions=True,
        )
        for state in states:
            if not isinstance(state, dict) or state.get("cluster_state") != "ok":
                raise LinkError(f"the cluster is not whole: {str(state)[:100]}")
        self._broken = False

    async def scan(self, pattern: bytes) -> AsyncIterator[list[bytes]]:
        for node in self._client.get_primaries():
            cursors = None
            while cursors is None or cursors[node.name]:
                start = cursors[node.name] if cursors else 0
                step = self._client.scan(start, match=pattern, count=256, target_nodes=node)
                cursors, names = await self._bounded(step, 0)
                yield names


def open_link(url: str, timeout: float) -> RedisLink:
    """Raises InputError."""
    is_cluster = url.partition("://")[0].endswith("+cluster")
    return (ClusterLink if is_cluster else RedisLink)(url, timeout)
