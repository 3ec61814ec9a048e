"""The stores, by the scheme of `--store`."""

import re
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path

import platformdirs

from policies.errors import InputError
from proxy.limits import Buffers
from proxy.stores.memory import MemoryStore
from proxy.stores.store import Store

REDIS_SCHEMES = ("redis", "rediss", "unix", "redis+cluster", "rediss+cluster")


@dataclass(frozen=True)
class StoreConfig:
    url: str = field(default="memory", repr=False)
    prefix: str = "parsicache"
    timeout: float = 0.25
    state_dir: Path | None = None


def open_store(config: StoreConfig, name: str, site: str, buffers: Buffers) -> Store:
    """Entries belong to one proxy `name` and one `site`: a change of origin starts cold."""
    if config.url == "memory":
        return MemoryStore()
    if config.url.partition("://")[0] not in REDIS_SCHEMES:
        schemes = ", ".join(f"{scheme}://" for scheme in REDIS_SCHEMES)
        raise InputError(f"--store must be `memory`, or a URL that starts with one of {schemes}")
    if not re.fullmatch(r"[\w.:-]+", config.prefix, re.ASCII):
        raise InputError("--store-prefix may hold letters, digits and _ . : - only")
    # Importing redis is slow, and most runs do without it.
    from proxy.stores.purge_marker import PurgeMarker
    from proxy.stores.redis.link import ClusterLink, RedisLink
    from proxy.stores.redis.record import VERSION
    from proxy.stores.redis.store import RedisStore

    namespace = f"{config.prefix}:v{VERSION}:{_digest(name, site)}:"
    server = config.url.rpartition("@")[2].partition("?")[0].rpartition("://")[2]
    state_dir = config.state_dir or platformdirs.user_state_path("parsicache")
    marker = PurgeMarker(state_dir / f"unconfirmed-purge-{_digest(server, namespace)}")
    clustered = config.url.partition("://")[0].endswith("+cluster")
    link = (ClusterLink if clustered else RedisLink)(config.url, config.timeout)
    return RedisStore(link, namespace.encode(), buffers, marker)


def _digest(*parts: str) -> str:
    return blake2b("\n".join(parts).encode(), digest_size=6).hexdigest()
