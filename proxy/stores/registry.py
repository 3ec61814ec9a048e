"""The stores, by the scheme of `--store`."""

import re
import secrets
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path
from urllib.parse import unquote

import platformdirs

from policies.errors import InputError
from proxy.limits import Buffers
from proxy.stores.disk.directory import Directory
from proxy.stores.disk.record import Author
from proxy.stores.disk.store import DiskStore
from proxy.stores.memory import MemoryStore
from proxy.stores.purge_marker import PurgeMarker
from proxy.stores.store import Store

REDIS_SCHEMES = ("redis", "rediss", "unix", "redis+cluster", "rediss+cluster")
DISK = "disk://"


@dataclass(frozen=True)
class StoreConfig:
    url: str = field(default="memory", repr=False)
    prefix: str = "parsicache"
    timeout: float = 0.25
    memory_tier: int = 64 * 2**20
    state_dir: Path | None = None

    @property
    def in_memory(self) -> bool:
        return self.url == "memory"

    @property
    def on_disk(self) -> bool:
        return self.url.startswith(DISK)


def open_store(config: StoreConfig, name: str, site: str, buffers: Buffers, room: int = 0) -> Store:
    """Does no I/O on the store. `room` is the capacity, if that is in bytes.

    Entries belong to one `site`, so a change of origin starts cold. In Redis they also belong to
    one proxy `name`, and sites that `site` does not tell apart are told apart by their sources.
    """
    if config.in_memory:
        return MemoryStore(buffers.backlog)
    if config.on_disk:
        return _disk_store(config, site, buffers, room)
    if config.url.partition("://")[0] in REDIS_SCHEMES:
        return _redis_store(config, name, site, buffers, room)
    schemes = ", ".join(f"{scheme}://" for scheme in REDIS_SCHEMES)
    raise InputError(f"--store must be `memory`, or a URL that starts with {DISK}, {schemes}")


def _disk_store(config: StoreConfig, site: str, buffers: Buffers, room: int) -> Store:
    path = unquote(config.url.removeprefix(DISK), errors="surrogateescape")
    if not path.startswith("/") or "\0" in path:
        raise InputError(
            "--store needs an absolute path after disk://, as in disk:///var/cache/site"
        )
    author = Author(int(_digest(site), 16), secrets.randbits(63) | 1)
    marker = PurgeMarker(_marker_path(config, str(Path(path).resolve())))
    return DiskStore(Directory(Path(path)), author, buffers, marker, config.timeout, room)


def _redis_store(config: StoreConfig, name: str, site: str, buffers: Buffers, room: int) -> Store:
    if not re.fullmatch(r"[\w.:-]+", config.prefix, re.ASCII):
        raise InputError("--store-prefix may hold letters, digits and _ . : - only")
    # Importing redis is slow, and most runs do without it.
    from proxy.stores.redis.link import open_link
    from proxy.stores.redis.markers import Markers
    from proxy.stores.redis.names import Names
    from proxy.stores.redis.store import RedisStore

    namespace = f"{config.prefix}:v1:{_digest(name, site)}:"
    link = open_link(config.url, config.timeout)
    markers = Markers(_marker_path(config, _server(config.url), namespace))
    return RedisStore(link, Names(namespace.encode()), buffers, markers, room)


def position_path(config: StoreConfig, name: str, site: str, stream: str) -> Path | None:
    """Where a proxy notes how far this store has followed a purge group. None for memory."""
    if config.in_memory:
        return None
    store = (config.url,) if config.on_disk else (_server(config.url), config.prefix, name)
    return _state_dir(config) / f"purge-group-{_digest(*store, site, stream)}"


def _server(url: str) -> str:
    return url.rpartition("@")[2].partition("?")[0].rpartition("://")[2]


def _marker_path(config: StoreConfig, *store: str) -> Path:
    return _state_dir(config) / f"unconfirmed-purge-{_digest(*store)}"


def _state_dir(config: StoreConfig) -> Path:
    return config.state_dir or platformdirs.user_state_path("parsicache")


def _digest(*parts: str) -> str:
    return blake2b("\n".join(parts).encode(errors="surrogateescape"), digest_size=6).hexdigest()
