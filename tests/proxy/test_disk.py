"""The disk store: its format, restarts, damage, its bounds, and a disk that fails."""

import asyncio
import errno
import os
import random
import shutil
import threading
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from policies.errors import InputError
from proxy.stores import chunks
from proxy.stores.disk import changes, health, record, stock
from proxy.stores.disk.directory import Directory
from proxy.stores.registry import StoreConfig
from tests.proxy.test_redis import ENTRY, hits
from tests.support.files import MIB, File
from tests.support.http import reply, until
from tests.support.processes import cli
from tests.support.stored import damage, disk_usage, files_in

FILE_1 = bytes.fromhex(
    "50434401050000000000000006000000000000004e0000002769eaa7b2f75056dc0014c4022f6191c40178c404"
    "0a783a310709ccc8c411485454502f312e3120323030204f4b0d0a0498cb3ff0000000000000cb404e80000000"
    "0000c3c20203c2c208c300900000c2c200c400009da7a46ac98686a1626f6479"
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a cache"


@pytest.fixture
def store(path):
    return StoreConfig(f"disk://{path}", timeout=5, memory_tier=0)


async def taken_stock(rig):
    await until(lambda: not rig.proxy.store.taking_stock)
    await rig.proxy.store.settle()
    return rig


@pytest.fixture
def slow_stock(monkeypatch):
    """While it is clear, the listing of the files does not begin."""
    going, run = asyncio.Event(), stock.Stocktaking.run

    async def held(self):
        await going.wait()
        await run(self)

    monkeypatch.setattr(stock.Stocktaking, "run", held)
    going.set()
    return going


def test_version_1_files_stay_readable():
    assert record.decode(FILE_1, record.ENTRY) == record.Record(5, 6, ENTRY)
    assert record.body_of(FILE_1, ENTRY) == b"body"
    assert chunks.table_of(b"chunk", 7, 1).hex() == "d2f245becfbd6722" + "00" * 248


@given(st.integers(0, len(FILE_1) - 1), st.integers(1, 255))
def test_no_damaged_or_cut_file_passes(place, flip):
    flipped = bytearray(FILE_1)
    flipped[place] ^= flip
    for file in (bytes(flipped), FILE_1[:place]):
        assert None in (record.decode(file, record.ENTRY), record.body_of(file, ENTRY))


async def test_a_restart_is_warm_and_keeps_tags_soft_purges_and_slices(start, store, origin):
    rig, file = await start(store=store), File(origin, 3 * MIB)
    file.headers = {"Surrogate-Key": "t", "Long": "a" * 9000}
    await rig.get("/large"), await rig.get("/sliced", {"Range": "bytes=0-"})
    file.size = 10
    await rig.get("/small"), await rig.get("/soft")
    await rig.purge("url=/soft&soft=true")
    await rig.stop()
    rig = await taken_stock(await start(store=store))
    assert await hits(rig, "/large", "/sliced", "/small", "/soft") == [
        "/large",
        "/sliced",
        "/small",
    ]
    assert "304" in (await rig.get("/soft")).cache
    assert '"purged": 6' in (await rig.purge("tag=t")).text


async def test_hits_and_purges_do_not_wait_for_the_stock(start, store, origin, slow_stock, path):
    rig = await start(store=store)
    origin.answer = lambda r: reply(r.target, {"Vary": "Accept-Encoding", "xkey": r.target[1:]})
    targets = ["/kept", "/url", "/prefix/a", "/tag", "/posted", "/late"]
    await asyncio.gather(*map(rig.get, targets))
    await rig.stop()
    slow_stock.clear()
    rig = await start(store=store)
    assert await hits(rig, "/kept") == ["/kept"]
    for purge in ("url=/url", "prefix=/prefix", "tag=tag"):
        assert '"confirmed": true' in (await rig.purge(purge)).text
    await rig.get("/posted", method="POST")
    await rig.get("/prefix/new")
    await rig.stop()  # Before the files were looked at.
    slow_stock.set()
    rig = await taken_stock(await start(store=store))
    assert await hits(rig, *targets, "/prefix/new") == ["/kept", "/late", "/prefix/new"]
    await until(lambda: len(files_in(path)) == 3)


async def test_a_damaged_journal_costs_everything_rather_than_a_purge(start, store, path):
    await (rig := await start(store=store)).get()
    await rig.stop()
    (path / "parsicache-1/purges").write_bytes(b"")
    assert not await hits(await start(store=store), "/")


@pytest.mark.parametrize("restart", [False, True])
async def test_damaged_files_give_no_wrong_answer_and_go(start, store, origin, path, restart):
    rig, file, rng = await start(store=store), File(origin, 0), random.Random(1)
    sizes = {f"/{n}": rng.choice([0, 50, 9000, 300_000, 3 * MIB]) for n in range(30)}

    async def read_all():
        for target, file.size in sizes.items():
            assert (await rig.get(target)).body == file.body

    await read_all()
    if restart:
        await rig.stop()
    for each in files_in(path):
        damage(each, rng)
    if restart:
        rig = await taken_stock(await start(store=store))
    await read_all()
    await read_all()
    assert await hits(rig, *sizes) == list(sizes)
    await rig.purge("all=true")
    assert files_in(path) == []


@pytest.mark.parametrize(("policy", "lag"), [("lru", 0), ("pooled-query", 0), ("lru", 0.03)])
async def test_the_capacity_bounds_the_disk_at_every_moment(
    start, store, origin, path, monkeypatch, policy, lag
):
    def apply_late(*arguments, apply=changes.apply):
        time.sleep(lag)
        return apply(*arguments)

    monkeypatch.setattr(changes, "apply", apply_late)
    rig, rng, peak = await start(store=store, capacity="8MiB", policy=policy), random.Random(1), 0
    origin.answer = lambda request: reply(bytes(int(request.target.split("/")[1])))
    for number in range(60):
        size = rng.choice([1, 1, 5000, 300_000, 5 * MIB])
        getting = asyncio.ensure_future(rig.get(f"/{size}/{number % 9}", {"Pragma": "no-cache"}))
        while not getting.done():
            peak = max(peak, disk_usage(path))
            await asyncio.sleep(0)
    assert 5 * MIB < peak <= 9 * MIB  # The files are not all measured at one instant.
    assert disk_usage(path) <= 8 * MIB


async def test_a_smaller_capacity_or_another_origin_gives_the_space_back(
    start, store, origin, path
):
    rig = await start(store=store)
    await asyncio.gather(*(rig.get(f"/{n}") for n in range(20)))
    await rig.stop()
    await (await taken_stock(await start(store=store, capacity=5))).stop()
    assert len(files_in(path)) == 5
    rig = await taken_stock(await start(store=store, origin_url=f"http://127.0.0.1:{origin.port}"))
    assert files_in(path) == []


async def test_a_second_proxy_and_a_path_that_is_no_directory_are_refused(start, store, path):
    rig = await start(store=store)
    with pytest.raises(InputError, match="another proxy is using"):
        await start(store=store)
    (path / "file").touch()
    for url, words in ((f"disk://{path}/file", "not a directory"), ("disk://cache", "absolute")):
        with pytest.raises(InputError, match=words):
            await start(store=url)
    await rig.get()
    assert await hits(rig, "/")


async def test_files_that_are_not_ours_stay(start, store, path):
    await (await start(store=store)).stop()
    names = [
        "notes",
        "parsicache-2/a",
        "parsicache-1/x",
        "parsicache-1/0/y",
        "parsicache-1/bodies/z",
    ]
    for name in names:
        (path / name).parent.mkdir(exist_ok=True)
        (path / name).write_text(name)
    (link := path / f"parsicache-1/0/{'0' * 16}.entry").symlink_to(path / "notes")
    rig = await taken_stock(await start(store=store))
    await rig.purge("all=true")
    assert [(path / name).read_text() for name in names] == names
    assert link.is_symlink()


@pytest.mark.parametrize("code", [errno.EFBIG, errno.EROFS])
async def test_a_disk_that_refuses_writes_is_passed_by_with_one_message(
    start, store, origin, path, caplog, monkeypatch, code
):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    rig, file = await start(store=store), File(origin, 100)
    await rig.get("/kept")
    with monkeypatch.context() as failing:
        failing.setattr(os, "pwrite", refuse)
        for file.size in (5 * MIB, 100, 5 * MIB):
            answer = await rig.get(f"/{file.size}")
            assert answer.body == file.body
        assert answer.cache.endswith("store-full" if code == errno.EFBIG else "store-unavailable")
        await until(lambda: rig.proxy.store.errors >= 3)
        assert await hits(rig, "/kept", "/100") == ["/kept"]
    (message,) = [r.getMessage() for r in caplog.records if r.levelname == "WARNING"]
    assert os.strerror(code) in message
    await until(lambda: not rig.proxy.store.refusal(0))
    await rig.get("/after")
    assert (await hits(rig, "/after"), len(files_in(path))) == (["/after"], 3)


@pytest.mark.parametrize("restart", [False, True])
async def test_a_purge_that_a_read_only_disk_refuses_is_not_undone(
    start, store, path, monkeypatch, restart
):
    def refuse(*arguments):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    await (rig := await start(store=store)).get()
    with monkeypatch.context() as failing:
        failing.setattr(os, "unlink", refuse)
        assert '"confirmed": false' in (await rig.purge("url=/")).text
        if restart:
            await rig.stop()
    if restart:
        rig = await start(store=store)
    assert not await hits(rig, "/")
    await until(lambda: not files_in(path) and not rig.proxy.store._marker.is_set)


async def test_a_disk_that_hangs_delays_nothing_else(start, store, monkeypatch, caplog):
    rig, going, read = await start(store=store), threading.Event(), Directory.read_body
    await rig.get()
    monkeypatch.setattr(health, "PATIENCE", 0.3)
    monkeypatch.setattr(Directory, "read_body", lambda *a: going.wait(9) and read(*a))
    hanging = asyncio.ensure_future(rig.get())
    assert (await rig.get("/other")).status == 200
    assert not hanging.done()
    assert (await hanging).cache == "fwd=miss; detail=store-unavailable"
    assert "has not answered" in caplog.text
    going.set()
    await until(lambda: rig.proxy.store.available)
    assert await hits(rig, "/") == ["/"]


async def test_a_directory_that_is_removed_is_made_anew(start, store, path):
    await (rig := await start(store=store)).get()
    shutil.rmtree(path)
    assert (await rig.get()).body == b"body"
    await until(lambda: path.exists() and not rig.proxy.store.refusal(0))
    await rig.get()
    assert await hits(rig, "/") == ["/"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--capacity", "900TiB"), "but this machine gives"),
        (("--max-object-size", "1GiB"), "no whole object larger than --capacity, 256 MiB"),
        (("--max-buffered", "1MiB"), "so no larger object can be stored"),
        (("--origin", "http://localhost", "--store", "redis://a.test"), "its own --name"),
        (("--capacity", "500", "--store", "disk:///a"), "nothing bounds the disk"),
    ],
)
def test_limits_that_contradict_each_other_are_named(tmp_path, flags, words):
    pairs = zip(flags[::2], flags[1::2], strict=True)
    lines = [f'{flag[2:].replace("-", "_")} = "{value}"' for flag, value in pairs]
    (file := tmp_path / "site.toml").write_text("\n".join(lines))
    done = cli("config", "check", file)
    assert (done.returncode, words in " ".join(done.stderr.split())) == (0, True)


async def test_a_capacity_beyond_the_disk_or_redis_is_named(start, store, redis_server, caplog):
    redis_server.client.config_set("maxmemory", 20 * MIB)
    await start(store=store, capacity="900TiB")
    await start(store=redis_server.url)
    await until(lambda: "has room for only" in caplog.text and "only 20 MiB" in caplog.text)


@pytest.mark.parametrize("policy", ["lru", "pooled-query", "adaptive-query"])
async def test_a_full_cache_makes_room_for_a_long_body_of_unknown_length(
    start, store, origin, path, policy
):
    rig, file = await start(store=store, capacity="48MiB", policy=policy), File(origin, MIB)
    for number in range(50):
        await rig.get(f"/{number}")
    file.size, file.chunked = 22 * MIB, True
    while await hits(rig, "/") != ["/"]:  # A policy that declines may want to see it again.
        assert (await rig.get()).body == file.body
        assert len(origin.seen) < 56
    assert disk_usage(path) <= 48 * MIB


async def test_a_304_survives_a_read_only_spell_and_nothing_leaks(
    start, store, origin, path, monkeypatch
):
    def refuse(*arguments):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    rig, file = await start(store=store), File(origin, 3 * MIB)
    await rig.get()
    rig.clock.advance(61)
    with monkeypatch.context() as failing:
        failing.setattr(os, "pwrite", refuse)
        failing.setattr(os, "unlink", refuse)
        assert "304" in (await rig.get()).cache
        assert (await hits(rig, "/"), file.sent) == (["/"], 3 * MIB)
        await rig.purge("url=/")
    await until(lambda: not files_in(path))
