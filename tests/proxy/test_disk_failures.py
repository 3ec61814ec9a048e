"""The disk store when `statvfs` misleads it, and when a sync fails."""

import errno
import os
import stat

import pytest

from proxy.stores.disk import store as disk_store
from proxy.stores.disk.directory import Directory
from proxy.stores.purge_marker import PurgeMarker
from proxy.stores.registry import StoreConfig
from tests.proxy.test_disk import slow_stock, taken_stock  # noqa: F401
from tests.proxy.test_redis import hits
from tests.support.files import MIB, File
from tests.support.http import until
from tests.support.stored import disk_usage, files_in


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def store(path, tmp_path, monkeypatch):
    monkeypatch.setattr(disk_store, "HEALTH_INTERVAL", 0.01)
    return StoreConfig(f"disk://{path}", timeout=5, memory_tier=0, state_dir=tmp_path / "state")


@pytest.fixture
def quota(path, monkeypatch):
    """Writes fail beyond `limit` bytes, whatever `statvfs` says."""

    def pwrite(descriptor, data, offset, real=os.pwrite):
        if disk_usage(path) + len(data) > pwrite.limit:
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
        return real(descriptor, data, offset)

    pwrite.limit = 4 * MIB
    monkeypatch.setattr(os, "pwrite", pwrite)
    return pwrite


@pytest.fixture
def syncs(path, monkeypatch):
    """It lists what was synced. With an `errno`, the store's directories fail with that."""

    def fsync(descriptor, real=os.fsync):
        name = os.readlink(f"/proc/self/fd/{descriptor}")
        is_ours = name.startswith(str(path)) and stat.S_ISDIR(os.fstat(descriptor).st_mode)
        if fsync.errno and is_ours:
            fsync.failures += 1
            raise OSError(fsync.errno, os.strerror(fsync.errno))
        real(descriptor)
        fsync.done.append(name)

    fsync.errno, fsync.failures, fsync.done = 0, 0, []
    monkeypatch.setattr(os, "fsync", fsync)
    return fsync


async def is_confirmed(rig, query):
    return '"confirmed": true' in (await rig.purge(query)).text


async def more_errors(rig, count):
    goal = rig.proxy.store.errors + count
    await until(lambda: rig.proxy.store.errors >= goal)


@pytest.mark.parametrize("size", [200_000, MIB + 5])
async def test_entries_give_way_under_a_quota(start, store, origin, quota, size):
    rig = await start(store=store, policy="lru")
    File(origin, size)
    for number in range(3 * quota.limit // size):
        for _ in range(3):
            await until(lambda: not rig.proxy.store.health.refusal)
            await rig.get(f"/{number}")
        assert await hits(rig, f"/{number}")
    assert (await rig.stats())["entries"] * size > quota.limit / 2


async def test_a_full_disk_costs_entries_only_while_something_is_refused(start, store, quota):
    rig = await start(store=store)
    for number in range(40):
        await rig.get(f"/{number}")
    quota.limit = 0
    await rig.get("/fails")
    await more_errors(rig, 3)
    assert 35 <= (kept := (await rig.stats())["entries"]) < 40
    await more_errors(rig, 10)
    assert (await rig.stats())["entries"] == kept
    assert (await rig.get("/refused")).cache.endswith("store-full")
    await more_errors(rig, 10)
    assert kept - 6 <= (await rig.stats())["entries"] < kept


async def test_deletions_that_are_slow_to_show_do_not_empty_the_cache(start, store, monkeypatch):
    rig = await start(store=store)
    for number in range(100):
        await rig.get(f"/{number}")
    monkeypatch.setattr(Directory, "free_space", lambda self: (0, 10**6))
    for number in range(10):
        await rig.get(f"/new/{number}")
    assert 85 <= (await rig.stats())["entries"] < 110


async def test_a_policy_that_fails_to_evict_stops_no_purge(start, store, path, monkeypatch, caplog):
    rig = await start(store=store)
    for number in range(20):
        await rig.get(f"/old/{number}")
    monkeypatch.setattr(Directory, "free_space", lambda self: (0, 10**6))
    monkeypatch.setattr(rig.proxy.catalog, "evict", lambda size: 1 // 0)
    for number in range(3):
        await rig.get(f"/{number}")
    assert await is_confirmed(rig, "all=true")
    assert (files_in(path), caplog.text.count("ZeroDivisionError")) == ([], 1)


@pytest.mark.parametrize("query", ["url=/", "url=/&soft=true"])
@pytest.mark.parametrize("code", [errno.EIO, errno.EROFS, errno.ENOSPC])
async def test_a_purge_is_unconfirmed_until_a_sync_has_succeeded(start, store, syncs, code, query):
    rig = await taken_stock(await start(store=store))
    await rig.get()
    syncs.errno = code
    assert not await is_confirmed(rig, query)
    await until(lambda: syncs.failures > 3)
    assert files_in(store.state_dir)
    assert not await is_confirmed(rig, "url=/other")
    syncs.errno = 0
    await until(lambda: not files_in(store.state_dir))
    assert await is_confirmed(rig, query)


async def test_a_file_system_that_cannot_sync_directories_confirms_purges(start, store, syncs):
    await (rig := await start(store=store)).get()
    syncs.errno = errno.EINVAL
    assert await is_confirmed(rig, "url=/")


async def test_the_journal_stays_until_a_sync_has_succeeded(start, store, path, syncs, slow_stock):  # noqa: F811
    await (rig := await start(store=store)).get()
    await rig.stop()
    slow_stock.clear()
    assert await is_confirmed(await start(store=store), "url=/")
    syncs.errno = errno.EIO
    slow_stock.set()
    await until(lambda: syncs.failures > 3)
    assert [file.name for file in files_in(path) if file.name != "incoming"] == ["purges"]
    syncs.errno = 0
    await until(lambda: not files_in(path))


@pytest.mark.parametrize("restart", [False, True])
async def test_a_purge_syncs_earlier_evictions_and_a_post_does_not(
    start, store, path, syncs, restart
):
    rig = await taken_stock(await start(store=store, capacity=1))
    await rig.get("/evicted")
    (file,) = files_in(path)
    syncs.done.clear()
    await rig.get("/other")
    if restart:
        await rig.stop()
        rig = await start(store=store, capacity=1)
        await until(lambda: not rig.proxy.store.taking_stock)
    await rig.get("/evicted", method="POST")
    assert (file.exists(), syncs.done) == (False, [])
    assert await is_confirmed(rig, "url=/evicted")
    assert str(file.parent) in syncs.done
    syncs.done.clear()
    assert await is_confirmed(rig, "url=/evicted")
    assert not syncs.done


async def test_the_marker_is_synced_with_the_directories_that_it_made(tmp_path, syncs):
    PurgeMarker(file := tmp_path / "a/b/marker").set()
    await until(lambda: syncs.done == list(map(str, (file, *file.parents[:3]))))


def test_a_marker_that_could_not_be_written_is_tried_again(tmp_path, caplog):
    (obstacle := tmp_path / "state").touch()
    marker = PurgeMarker(obstacle / "marker")
    marker.set(), marker.set()
    obstacle.unlink()
    marker.set()
    assert PurgeMarker(obstacle / "marker").is_set
    assert caplog.text.count("would undo a purge") == 1
