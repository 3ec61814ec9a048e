"""A purge group whose Redis loses a write, is full, is a replica or has an ACL."""

import asyncio
import json
import re
from pathlib import Path

import pytest

from proxy.catalog import purge_group
from tests.support.http import reply, until
from tests.support.processes import free_port
from tests.support.redis_server import RedisServer

MANUAL = (Path(__file__).parents[2] / "docs/scaling.md").read_text()
STREAM = "parsicache-purges:v1:default"


@pytest.fixture
def member(configured, redis_server, monkeypatch):
    """Starts a member that polls only when `poll` says so."""
    monkeypatch.setattr(purge_group, "POLL_INTERVAL", 3600)
    monkeypatch.setattr(purge_group, "MAX_DELAY", 60)
    return lambda url=redis_server.url: configured("", "--purge-group", url)


async def poll(*members):
    """Whether all are in touch by this poll alone."""
    groups = [rig.proxy.purge_group for rig in members]
    for group in groups:
        group._in_touch_until = 0
        await group._poll()
    return all(group.is_in_touch() for group in groups)


async def confirmed(rig, query):
    return json.loads((await rig.purge(query)).body)["confirmed"]


async def hits(rig, *pages):
    return [(await rig.get(page)).cache == "hit" for page in pages]


@pytest.mark.parametrize("then", ["polls", "purges again", "stops"])
async def test_a_notice_that_redis_has_lost_is_sent_again(member, redis_server, then):
    sender, other = await member(), await member()
    await hits(other, "/purged", "/kept")
    assert await confirmed(sender, "url=/purged")
    redis_server.client.xdel(STREAM, redis_server.client.xrevrange(STREAM, count=1)[0][0])
    if then == "purges again":
        await sender.purge("url=/other")
    await (sender.stop() if then == "stops" else poll(sender))
    assert await poll(other)
    assert await hits(other, "/purged", "/kept") == [False, True]


async def test_a_notice_that_redis_has_kept_is_sent_once(member, redis_server):
    sender = await member()
    await sender.purge("url=/a")
    length = redis_server.client.xlen(STREAM)
    assert await poll(sender, sender)
    assert redis_server.client.xlen(STREAM) == length


async def test_a_full_redis_delays_purges_and_stops_no_hits(member, redis_server):
    sender, other = await member(), await member()
    for rig in (sender, other):
        await hits(rig, "/purged", "/posted", "/kept")
    redis_server.client.config_set("maxmemory", 1)
    await sender.get("/posted", method="POST")
    assert not await confirmed(sender, "url=/purged")
    assert await poll(sender, other)
    assert await hits(sender, "/purged", "/kept") == [False, True]
    redis_server.client.config_set("maxmemory", 0)
    assert await poll(sender, other)
    assert await hits(other, "/purged", "/posted", "/kept") == [False, False, True]


@pytest.mark.parametrize("is_first", [True, False])
async def test_a_member_can_join_while_redis_is_full(member, redis_server, is_first):
    if not is_first:
        await member()
    redis_server.client.config_set("maxmemory", 1)
    await hits(late := await member(), "/a")
    assert await poll(late)
    assert await hits(late, "/a") == [True]
    redis_server.client.config_set("maxmemory", 0)
    assert await confirmed(await member(), "url=/a")
    assert await poll(late)
    assert await hits(late, "/a") == [False]


async def test_a_member_that_reads_from_a_replica_is_out_of_touch(member, redis_server, caplog):
    rig = await member()
    redis_server.client.replicaof("127.0.0.1", free_port())
    assert not await poll(rig)
    assert "Redis is a replica" in caplog.text
    redis_server.client.replicaof("NO", "ONE")
    assert await poll(rig)


async def test_a_member_that_is_out_of_touch_joins_no_old_fetch(member, redis_server, origin):
    rig, release = await member(), asyncio.Event()

    async def slowly(request):
        await release.wait()
        return reply("old")

    origin.answer = slowly
    old = asyncio.ensure_future(rig.get())
    await until(lambda: origin.seen)
    redis_server.service.kill()
    assert not await poll(rig)
    rig.clock.advance(2)
    origin.answer = lambda request: reply("new")
    assert (await asyncio.wait_for(rig.get(), 5)).text == "new"
    release.set()
    await old


def as_the_manuals_user(server, *more_rules):
    _, _, user, *rules = re.search(r"ACL SETUSER .*", MANUAL)[0].split()
    server.client.execute_command("ACL SETUSER", user, *rules, *more_rules)
    return server.url.replace("//", f"//{user}:PASSWORD@")


async def test_the_manuals_acl_is_enough(member, redis_server):
    url = as_the_manuals_user(redis_server) + "/1"
    sender, other = await member(url), await member(url)
    await hits(other, "/purged", "/kept")
    assert await confirmed(sender, "url=/purged")
    assert await poll(sender, other)
    assert await hits(other, "/purged", "/kept") == [False, True]


async def test_an_acl_that_lacks_a_command_is_named(member, redis_server, caplog):
    redis_server.client.execute_command("ACL SETUSER default -xrange")
    assert not await poll(await member())
    assert f"must allow XADD and XRANGE on the key {STREAM}" in caplog.text


async def test_the_manuals_acl_is_enough_on_a_cluster(member, processes):
    node = RedisServer(processes, "--cluster-enabled", "yes", "--cluster-port", free_port()).start()
    node.client.execute_command("CLUSTER ADDSLOTSRANGE", 0, 16383)
    await until(lambda: node.client.execute_command("CLUSTER INFO")["cluster_state"] == "ok")
    more = re.search(r"on a cluster also `(.*)`", MANUAL)[1].split()
    rig = await member(as_the_manuals_user(node, *more).replace("redis:", "redis+cluster:"))
    assert await confirmed(rig, "url=/a")
    assert await poll(rig)
