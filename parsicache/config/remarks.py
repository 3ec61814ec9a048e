"""What is allowed, but is probably not what the operator meant.

The stores add their own: only they know the room on their disk or in their Redis.
"""

import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from policies.capacity import readable_size
from proxy.config.ceiling import max_entries
from proxy.config.settings import ProxyConfig
from proxy.limits import MOST_HELD
from proxy.stores.registry import StoreConfig

_LOCAL = re.compile(r"unix:|[\w+]+://(?:.*@)?(?:localhost\b|127\.|\[::1\])", re.IGNORECASE)
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def remarks(config: ProxyConfig) -> list[str]:
    used = {route.origin for route in (*config.routes, config.default_route)}
    unused = [f"no route uses the origin `{name}`" for name in config.origins if name not in used]
    return [*unused, *_contradictions(config), *_beyond_the_machine(config), *_unnamed(config)]


def advice_on_logins(config: ProxyConfig) -> list[str]:
    """What the owner of a starter file from before 0.4.0 should add."""
    defaults = config.default_route
    is_old_starter = any("sess*" in pattern for pattern in defaults.bypass_cookies)
    if not is_old_starter or defaults.personal_by_default or defaults.keep_cookies is not None:
        return []
    return [
        "a login by a cookie that is not in `bypass_cookies` can give one visitor's page to "
        "another; add `personal_by_default = true` under [defaults], and remove `bypass_cookies` "
        "so that those who are logged in get static files from the cache"
    ]


def _contradictions(config: ProxyConfig) -> Iterator[str]:
    capacity, limits = config.capacity, config.limits
    given = [route.max_object_size for route in (*config.routes, config.default_route)]
    largest = max(size or 0 for size in (limits.max_object_size, *given))
    if capacity.in_bytes and largest > capacity.amount:
        yield (
            f"--max-object-size is {readable_size(largest)}, but no whole object larger than "
            f"--capacity, {readable_size(capacity.amount)}, can be stored"
        )
    if limits.max_buffered < min(largest or MOST_HELD, MOST_HELD):
        yield (
            f"--max-buffered is {readable_size(limits.max_buffered)}, so no larger object can be "
            f"stored; each large one needs {readable_size(MOST_HELD)} while it arrives"
        )
    if not capacity.in_bytes and capacity.amount > (most := max_entries(config)):
        yield f"--capacity is {capacity.amount:,}, but --max-entries is {most:,}"
    if not capacity.in_bytes and config.store.on_disk:
        yield "--capacity counts objects, so nothing bounds the disk; give a size, such as 50GiB"


def _unnamed(config: ProxyConfig) -> Iterator[str]:
    """In Redis a site is known by its origin's URL, which says nothing if that is on loopback."""
    store = config.store
    is_named = config.name != ProxyConfig.name or store.prefix != StoreConfig.prefix
    if is_named or not store.url.startswith("redis") or _is_local(store.url):
        return
    if any(_is_local(origin.servers[0]) for origin in config.origins.values()):
        yield (
            "a site on another machine may have this origin's URL too; if it shares this Redis, "
            "give each its own --name, or they will serve each other's pages"
        )


def _is_local(url: str) -> bool:
    return _LOCAL.match(url) is not None


def _beyond_the_machine(config: ProxyConfig) -> Iterator[str]:
    option, bodies = "--memory-tier", config.store.memory_tier
    if config.store.in_memory:
        option, bodies = "--capacity", config.capacity.amount * config.capacity.in_bytes
    if (needed := bodies + config.limits.max_buffered) > (memory := _machines_memory()):
        advice = "; a larger cache needs --store disk:///path" * config.store.in_memory
        yield (
            f"{option} and --max-buffered come to {readable_size(needed)}, but this machine gives "
            f"the proxy {readable_size(memory)} of memory{advice}"
        )
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if files != resource.RLIM_INFINITY and files < config.limits.max_connections:
        yield (
            f"--max-connections is {config.limits.max_connections:,}, but this process may open "
            f"only {files:,} files; see `ulimit -Hn`"
        )


def _machines_memory() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)
