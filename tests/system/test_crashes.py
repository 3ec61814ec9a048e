"""A proxy on disk is killed again and again while it works, and its files are damaged."""

import asyncio
import contextlib
import random
from collections import Counter

import pytest

from tests.support.files import MIB, content, ranged
from tests.support.http import Origin, get
from tests.support.processes import cli, eventually, fetch, free_port
from tests.support.stored import damage, disk_usage, files_in

KILLS = 50
CAPACITY = 12 * MIB
SIZES = {f"/{n % 3}/{n}": [80, 9000, 9000, 400_000, 2 * MIB + 5][n % 5] for n in range(40)}


class Site:
    """Each purge that is confirmed sets the oldest version that a later request may get."""

    def __init__(self):
        self.rng = random.Random(1)
        self.versions, self.floors, self.outcomes = Counter(), Counter(), Counter()

    async def serve(self, request):
        url, version = request.target, self.versions[request.target]
        body = content(url, version, SIZES[url])
        whole = ranged(request, body, {"ETag": f'"{version}"', "xkey": url[1]}, "max-age=9999")
        request.writer.write(whole[: len(whole) // 2])
        await asyncio.sleep(self.rng.random() * 0.01)
        return whole[len(whole) // 2 :]

    async def read(self, proxy, url):
        floor, first = self.floors[url], self.rng.choice([0, self.rng.randrange(SIZES[url])])
        answer = await get(proxy.port, url, {"Range": f"bytes={first}-" if first else None})
        if answer.whole:
            version = int(answer["ETag"].strip('"'))
            assert floor <= version <= self.versions[url]
            is_right = answer.body == content(url, version, SIZES[url])[first:]
            assert is_right
            self.outcomes[answer.cache] += 1

    async def change(self, proxy, url):
        query = self.rng.choice([f"url={url}"] * 6 + [f"prefix={url[:3]}", f"tag={url[1]}"])
        urls = [url] if "url" in query else [each for each in SIZES if each[1] == url[1]]
        self.versions.update(urls)
        versions, soft = self.versions.copy(), self.rng.choice(["", "&soft=true"])
        answer = await get(
            int(proxy.admin.rpartition(":")[2]), f"/purge?{query}{soft}", None, "POST"
        )
        if '"confirmed": true' in answer.text:
            self.outcomes["purges"] += 1
            for each in urls:
                self.floors[each] = max(self.floors[each], versions[each])

    async def use(self, proxy):
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):  # It has been killed.
            while True:
                act = self.change if self.rng.random() < 0.04 else self.read
                await act(proxy, self.rng.choice(list(SIZES)))


@pytest.fixture
async def start(processes, tmp_path):
    origin, oracle = await Origin().start(), processes.parsicache("oracle", "--predictor", "mean")
    options = ["--store", f"disk://{tmp_path}/store", "--capacity", f"{CAPACITY}B"]
    options += ["--oracle", oracle.url]

    async def start():
        return await asyncio.to_thread(processes.proxy, f"http://127.0.0.1:{origin.port}", *options)

    start.origin = origin
    yield start
    origin.stop()


@pytest.mark.slow
async def test_no_answer_is_wrong_and_no_space_leaks(start, tmp_path):
    site, store = Site(), tmp_path / "store"
    start.origin.answer = site.serve
    for kill in range(KILLS):
        proxy = await start()
        users = asyncio.gather(*(site.use(proxy) for _ in range(6)))
        await asyncio.sleep(0.02 + site.rng.random() * 0.2)
        if kill % 5 == 0 and (files := files_in(store)):
            damage(site.rng.choice(files), site.rng)
            await asyncio.sleep(0.02)
        proxy.kill()
        await users
        assert "Traceback" not in proxy.log.read_text()
        files = [file for file in files_in(store) if file.name != "purges"]
        for file in site.rng.sample(files, min(len(files), 3 * (kill % 2))):
            damage(file, site.rng)
    assert min(site.outcomes[what] for what in ("hit", "purges", "fwd=uri-miss; stored")) > 10

    proxy = await start()
    eventually(lambda: not proxy.stats()["store_taking_stock"])
    eventually(lambda: disk_usage(store) <= CAPACITY)
    fetch(f"{proxy.admin}/purge?all=true", "POST")
    eventually(lambda: not files_in(store))


async def test_what_a_client_has_read_is_there_after_a_kill(start):
    start.origin.answer, proxy = Site().serve, await start()
    for url in list(SIZES)[2:5]:
        assert (await get(proxy.port, url)).cache.endswith("stored")
        proxy.kill()
        proxy = await start()
        assert (await get(proxy.port, url)).cache == "hit"


def test_a_second_proxy_on_the_directory_exits_with_one_message(processes, tmp_path):
    options = ("--store", f"disk://{tmp_path}/store")
    processes.proxy(origin := f"http://127.0.0.1:{free_port()}", *options)
    ports = ("--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")
    done = cli("proxy", "--origin", origin, *ports, *options)
    assert (done.returncode, done.stderr.count("another proxy is using")) == (2, 1)
    assert "Traceback" not in done.stderr
