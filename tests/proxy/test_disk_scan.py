"""The order in which stock is taken, and the process that runs ahead of it."""

import os
import sys

import pytest

from proxy.stores.disk import scan
from proxy.stores.disk.directory import Directory, entry_name
from proxy.stores.disk.scan import Scan
from proxy.stores.disk.stock import Stocktaking
from proxy.stores.registry import StoreConfig
from tests.proxy.test_disk import taken_stock
from tests.support.processes import descendants, eventually
from tests.support.stored import files_in

KEYS = [number * 0x9E3779B97F4A7C15 % 2**64 for number in range(1500)]


@pytest.fixture
def listed(tmp_path, monkeypatch):
    """A scan that has listed its files, and their keys in the order of their inodes."""
    monkeypatch.setattr(scan, "PREFETCH_FROM", 0)
    monkeypatch.setattr(scan, "PREFETCH_STEP", 100)
    monkeypatch.setattr(scan, "LISTING_STEP", 100)
    monkeypatch.setattr(scan, "GROUP_BITS", 4)
    directory = Directory(tmp_path)
    directory.try_writing()
    for key in KEYS:
        directory.write_entry(key, b"x")
    scanning = Scan(directory)
    while scanning.list_more():
        pass
    return scanning, sorted(KEYS, key=lambda k: os.stat(f"{directory.root}/{entry_name(k)}").st_ino)


@pytest.mark.parametrize("program", [sys.executable, "/absent", "/bin/false"])
def test_files_come_in_inode_order_whatever_becomes_of_the_prefetcher(listed, monkeypatch, program):
    monkeypatch.setattr(sys, "executable", program)
    scanning, in_order = listed
    start = b"" if program in ("/absent", "/bin/false") else b"x"
    assert list(scanning.files()) == [(key, start) for key in in_order]


def test_the_prefetcher_ends_with_a_scan_that_is_given_up(listed):
    before, keys = set(descendants(os.getpid())), listed[0].files()
    next(keys)
    (prefetcher,) = set(descendants(os.getpid())) - before
    keys.close()
    eventually(lambda: not os.path.exists(f"/proc/{prefetcher}"))


async def test_a_file_that_goes_after_it_was_listed_is_no_damage(start, tmp_path, monkeypatch):
    def delete_one_first(self, files=Scan.files):
        files_in(tmp_path / "cache")[0].unlink()
        return files(self)

    rig = await start(store=(store := StoreConfig(f"disk://{tmp_path}/cache", timeout=5)))
    await rig.get("/a"), await rig.get("/b")
    await rig.stop()
    monkeypatch.setattr(Scan, "files", delete_one_first)
    rig = await taken_stock(await start(store=store))
    assert ((await rig.stats())["entries"], rig.proxy.store.errors) == (1, 0)


async def test_a_file_that_was_read_ahead_and_then_deleted_is_not_adopted(
    start, tmp_path, monkeypatch
):
    def delete_one_afterwards(self, files=Scan.files):
        read_ahead = list(files(self))
        assert all(start for _, start in read_ahead)
        queues[0].touched.add(key := read_ahead[0][0])
        os.unlink(f"{self._root}/{entry_name(key)}")
        yield from read_ahead

    async def begin(self, begin=Stocktaking.begin):
        queues.append(self._store.queue)
        await begin(self)

    rig = await start(store=(store := StoreConfig(f"disk://{tmp_path}/cache", timeout=5)))
    await rig.get("/a"), await rig.get("/b")
    await rig.stop()
    queues = []
    monkeypatch.setattr(scan, "PREFETCH_FROM", 0)
    monkeypatch.setattr(Scan, "files", delete_one_afterwards)
    monkeypatch.setattr(Stocktaking, "begin", begin)
    rig = await taken_stock(await start(store=store))
    assert ((await rig.stats())["entries"], rig.proxy.store.errors) == (1, 0)
