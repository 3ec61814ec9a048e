"""What a store really holds, seen from outside."""

import contextlib
from pathlib import Path

import redis


def files_in(directory):
    return sorted(path for path in Path(directory).rglob("*") if path.is_file())


def disk_usage(directory):
    """Of the files, in whole blocks."""
    total = 0
    for path in files_in(directory):
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total


def stored_bytes(rig):
    store, url = rig.proxy.store, rig.proxy.config.store.url
    if url == "memory":
        chunks = [chunk for body in store.bodies.values() for chunk in body.chunks]
        return sum(
            map(len, [*chunks, *(e.body or b"" for e in rig.proxy.catalog.table.entries.values())])
        )
    if url.startswith("disk:"):
        return disk_usage(url.removeprefix("disk://"))
    with redis.Redis.from_url(url) as client:
        return sum(map(client.strlen, client.keys()))


def damage(path, rng):
    """In one of the ways in which disks and people do."""
    with contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
        place = rng.randrange(max(1, path.stat().st_size))
        way = rng.choice(["flip", "flip", "zero", "cut", "empty", "delete"])
        file.seek(place)
        if way == "flip":
            byte = file.read(1) or b"\0"
            file.seek(place)
            file.write(bytes([byte[0] ^ 1 << rng.randrange(8)]))
        elif way == "zero":
            file.write(bytes(min(4096, path.stat().st_size - place)))
        elif way == "delete":
            path.unlink()
        else:
            file.truncate(place if way == "cut" else 0)
