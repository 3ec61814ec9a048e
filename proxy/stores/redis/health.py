"""Whether a Redis that answers can also serve as a store, and if not, why.

A PING proves little: a replica answers it, as does a cluster's node or a user who may not write. So
the checks send the store's own commands, for keys that do not exist. They change nothing.
"""

from collections.abc import Iterable

from redis import exceptions

from proxy.stores.redis.link import Command, LinkError, RedisLink

COMMANDS = "GET, GETRANGE, SET, UNLINK and SCAN"
_SLOTS_TRIED = 32
"""One node of a cluster will not own all of this many keys."""


async def check(link: RedisLink, namespace: bytes, thoroughly: bool) -> bool:
    """Whether Redis has room for a write. Raises LinkError if it cannot serve as a store."""
    await link.prepare()
    name = namespace + b"probe"
    commands: list[Command] = [("SET", name, b"", "XX")]
    if thoroughly:
        commands += [("GETRANGE", name, 0, 0), ("UNLINK", name)]
        commands += [("GET", b"%b-%d" % (name, number)) for number in range(_SLOTS_TRIED)]
    written, *others = results = await link.run(commands)
    raise_for_faults(results)
    if (written and not is_full(written)) or any(others):
        raise LinkError("its answers are not those of Redis")
    if thoroughly:
        await anext(link.scan(name))
    return not is_full(written)


def is_full(result: object) -> bool:
    """A full Redis refuses writes, and still serves reads."""
    return isinstance(result, exceptions.OutOfMemoryError)


def raise_for_faults(results: Iterable[object]) -> None:
    """For errors that are the server's, and not those of one key or of a full memory."""
    for result in results:
        if isinstance(result, Exception) and not (is_full(result) or "WRONGTYPE" in str(result)):
            raise LinkError(str(result)[:200]) from result


def explain(error: LinkError) -> str:
    cause = error.__cause__
    if isinstance(cause, exceptions.ReadOnlyError):
        return "it is a read-only replica; reconnecting until its address leads to a primary"
    if isinstance(cause, exceptions.NoPermissionError):
        return f"its ACL must allow {COMMANDS} on the keys under --store-prefix: {cause}"
    if isinstance(cause, exceptions.AskError):
        return "it is a node of a cluster; give --store as redis+cluster://, not as redis://"
    if isinstance(cause, exceptions.ClusterDownError):
        return f"it is a node of a cluster, which needs redis+cluster:// and must be whole: {cause}"
    return str(error)
