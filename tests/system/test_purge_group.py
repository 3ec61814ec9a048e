"""Real proxies that hear each other's purges through a real Redis."""

import asyncio
import json
import os

import pytest

from tests.support.http import Origin, get, reply, until
from tests.support.processes import eventually, free_port
from tests.support.redis_server import RedisServer


def fields(request):
    return {"xkey": request.target[1:], "Cache-Control": "max-age=60, stale-if-error=60"}


class Group:
    def __init__(self, processes, origin):
        self.processes, self.origin, self.edition = processes, origin, 1
        self.redis = RedisServer(processes).start()
        origin.answer = lambda request: reply(str(self.edition), fields(request))

    def member(self, store="memory", name="shop"):
        directory = self.processes.directory
        store = {"disk": f"disk://{directory}/store", "redis": f"{self.redis.url}/1"}.get(
            store, store
        )
        proxy = self.processes.proxy(
            f"http://127.0.0.1:{self.origin.port}",
            *("--purge-group", f"{self.redis.url}/0?name={name}", "--purge-from", "127.0.0.1"),
            *("--store", store, "--store-timeout", "5s", "--policy", "lru"),
            env=os.environ | {"XDG_STATE_HOME": str(directory)},
        )
        eventually(lambda: not proxy.stats()["store_taking_stock"])
        return proxy

    async def purge(self, proxy, target, fields=None):
        """Whether it was confirmed."""
        self.edition += 1
        return json.loads((await get(proxy.port, target, fields, "PURGE")).body)["confirmed"]


@pytest.fixture
async def group(processes):
    origin = await Origin().start()
    yield Group(processes, origin)
    origin.stop()


async def editions(proxy, *pages):
    return [int((await get(proxy.port, page)).body) for page in pages]


async def in_touch(proxy, wanted=True):
    await until(lambda: proxy.stats()["purge_group_out_of_touch"] != wanted)


async def test_no_member_serves_a_page_a_second_after_its_purge(group):
    first, second, outsider = group.member(), group.member("disk"), group.member(name="other")
    pages = ("/url", "/tagged", "/blog/a", "/posted", "/kept")
    for proxy in (first, second, outsider):
        await editions(proxy, *pages)
    assert await group.purge(first, "/url")
    assert await group.purge(first, "/", {"xkey": "tagged"})
    await get(int(second.admin.rpartition(":")[2]), "/purge?prefix=/blog/", method="POST")
    await get(second.port, "/posted", method="POST")
    await asyncio.sleep(1)
    assert await editions(first, *pages) == await editions(second, *pages) == [3, 3, 3, 3, 1]
    assert await editions(outsider, *pages) == [1] * 5


@pytest.mark.parametrize("store", ["disk", "redis"])
async def test_a_member_that_was_stopped_catches_up_or_starts_cold(group, store):
    first, second = group.member(), group.member(store)
    await editions(second, "/purged", "/kept")
    second.stop()
    await group.purge(first, "/purged")
    second = group.member(store)
    assert await editions(second, "/purged", "/kept") == [2, 1]
    second.kill()
    await group.purge(first, "/kept")
    group.redis.client.flushdb()
    assert await editions(group.member(store), "/purged", "/kept") == [3, 3]


async def test_a_member_that_was_frozen_serves_no_purged_page_as_it_wakes(group):
    first, second = group.member(), group.member()
    await editions(second, "/purged")
    second.freeze()
    await group.purge(first, "/purged")
    waiting = asyncio.create_task(editions(second, "/purged"))
    await asyncio.sleep(1)
    second.thaw()
    assert await waiting == [2]


async def test_while_redis_is_away_entries_are_refetched_and_purges_wait(group):
    first, second = group.member(), group.member()
    await editions(second, "/purged", "/changed", "/kept")
    group.redis.service.freeze()
    assert not await group.purge(first, "/purged")
    await asyncio.sleep(1)
    await in_touch(second, False)
    assert await editions(second, "/changed") == [2]
    group.redis.service.thaw()
    await until(lambda: second.stats()["removals"]["purged"] == 1)
    await in_touch(second)
    assert await editions(second, "/purged", "/kept") == [2, 1]


async def test_a_notice_that_cannot_be_read_purges_everything(group):
    await editions(proxy := group.member(), "/a")
    group.edition += 1
    group.redis.client.xadd("parsicache-purges:v1:shop", {"message": b"\xc1 of a later release"})
    await asyncio.sleep(1)
    assert await editions(proxy, "/a") == [2]


async def test_a_member_that_starts_without_redis_serves_nothing_old_even_stale(group):
    await editions(proxy := group.member("disk"), "/a")
    proxy.stop()
    group.redis.service.kill()
    group.origin.answer = lambda request: reply("down", status=503)
    await asyncio.sleep(1)
    assert (await get(group.member("disk").port, "/a")).status == 503


async def test_a_purge_is_not_lost_when_redis_goes_back_to_a_snapshot(group):
    first, second = group.member(), group.member("disk")
    await editions(second, "/a")
    second.stop()
    group.redis.client.save()
    await group.purge(first, "/a")
    await asyncio.sleep(0.5)
    group.redis.service.kill()
    group.redis.start()
    await until(lambda: "starting cold" in first.log.read_text())
    assert await editions(group.member("disk"), "/a") == [2]


async def test_a_group_may_be_on_a_redis_cluster(group):
    options = ("--cluster-enabled", "yes", "--cluster-port", free_port())
    node = RedisServer(group.processes, *options).start()
    node.client.execute_command("CLUSTER ADDSLOTSRANGE", 0, 16383)
    group.redis.url = node.url.replace("redis:", "redis+cluster:")
    first, second = group.member(), group.member()
    for proxy in (first, second):
        await in_touch(proxy)
    await editions(second, "/purged", "/kept")
    assert await group.purge(first, "/purged")
    await asyncio.sleep(1)
    assert await editions(second, "/purged", "/kept") == [2, 1]
