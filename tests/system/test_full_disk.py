"""A real disk that is smaller than the capacity works as a smaller cache."""

import asyncio
import contextlib
import os

import pytest

from tests.support.files import MIB, File
from tests.support.http import Origin, get
from tests.support.processes import metric
from tests.support.small_disk import SmallDisk

STORED = "fwd=uri-miss; stored"


@pytest.fixture
async def file():
    origin = await Origin().start()
    served = File(origin, 100_000)
    served.origin = origin
    yield served
    origin.stop()


async def fill(proxy, count, prefix="/"):
    """How each response was treated."""
    return {(await get(proxy.port, f"{prefix}{n}")).cache for n in range(count)}


async def becomes_a_hit(proxy, target):
    async with asyncio.timeout(20):
        while (await get(proxy.port, target)).cache != "hit":
            pass


def take_all_room(disk):
    with contextlib.suppress(OSError), (disk.path / "other").open("ab", buffering=0) as other:
        while True:
            other.write(bytes(4096))


@pytest.mark.parametrize(
    ("options", "capacity", "size", "count", "kept"),
    [
        ("size=8m", "1GiB", 100_000, 200, 70),
        ("size=8m", "5000", 100_000, 200, 70),
        ("size=1m", "1GiB", 10, 500, 200),
        ("size=16m", "1GiB", 3 * MIB, 15, 4),
        ("size=16m", "5000", 3 * MIB, 15, 4),
        ("size=64m,nr_inodes=100", "1GiB", 10, 200, 65),
        ("size=64m,nr_inodes=60", "1GiB", 300_000, 60, 15),
    ],
)
async def test_nothing_is_refused_and_the_disk_is_used(
    processes, file, options, capacity, size, count, kept
):
    proxy = SmallDisk(processes, options).proxy(file.origin, "--capacity", capacity)
    file.size = size
    assert await fill(proxy, count) == {STORED}
    assert (await get(proxy.port, f"/{count - 1}")).cache == "hit"
    assert kept <= proxy.stats()["entries"] < count
    assert metric(proxy.admin, "parsicache_store_errors_total") == 0
    assert proxy.log.read_text().count("is full") == 1


@pytest.mark.parametrize("chunked", [False, True])
async def test_a_large_body_takes_the_place_of_tiny_ones(processes, file, chunked):
    proxy = SmallDisk(processes, "size=2m").proxy(file.origin)
    file.size = 10
    await fill(proxy, 500)
    file.size, file.chunked = 800_000, chunked
    await get(proxy.port, "/large")
    assert (await get(proxy.port, "/large")).cache == "hit"


@pytest.mark.parametrize(("chunked", "kept"), [(False, 70), (True, 35)])
async def test_a_body_larger_than_the_disk_does_not_empty_it(processes, file, chunked, kept):
    proxy = SmallDisk(processes, "size=8m").proxy(file.origin)
    await fill(proxy, 90)
    file.size, file.chunked = 12 * MIB, chunked
    for _ in range(3):
        is_right = (await get(proxy.port, "/huge")).body == file.body
        assert is_right
    assert proxy.stats()["entries"] >= kept


@pytest.mark.parametrize("restart", [False, True])
async def test_entries_give_way_once_another_writer_has_taken_the_rest(processes, file, restart):
    disk = SmallDisk(processes, "size=8m")
    proxy = disk.proxy(file.origin)
    await fill(proxy, 40)
    if restart:
        proxy.stop()
    take_all_room(disk)
    if restart:
        proxy = disk.proxy(file.origin)
    assert (proxy.stats()["entries"], os.statvfs(disk.path).f_bavail) == (40, 0)
    await becomes_a_hit(proxy, "/new")
    assert proxy.stats()["entries"] >= 30
