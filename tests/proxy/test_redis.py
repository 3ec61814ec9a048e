"""The Redis store against a real server: its format, warm starts, and outages."""

import asyncio
import contextlib
import time
from dataclasses import replace

import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st

from policies.keys import key_of
from proxy.config.partitions import store_identity
from proxy.config.settings import ProxyConfig
from proxy.limits import Buffers
from proxy.rules.freshness import Freshness
from proxy.stores.entry import Entry
from proxy.stores.redis.record import body_of, encode_record, entry_of
from proxy.stores.registry import StoreConfig, open_store
from proxy.upstream.settings import OriginSettings
from tests.support.http import Origin, reply, until
from tests.support.processes import free_port
from tests.support.redis_server import RedisServer

ENTRY = Entry(
    b"/a",
    (b"x",),
    b"\nx:1",
    7,
    9,
    200,
    b"HTTP/1.1 200 OK\r\n",
    4,
    Freshness(1.0, 61.0, True, False, 2, 3),
    8,
    True,
)
RECORD_1 = bytes.fromhex(
    "504301400000004cf0e6119bc4022f6191c40178c4040a783a310709ccc8c411485454502f312e312032303020"
    "4f4b0d0a0496cb3ff0000000000000cb404e800000000000c3c2020308c3626f6479"
)


def test_version_1_records_stay_readable():
    assert (entry_of(RECORD_1), body_of(RECORD_1, ENTRY)) == (ENTRY, b"body")
    assert body_of(encode_record(ENTRY, b"body"), ENTRY) == b"body"


def test_version_1_key_names_stay_the_same():
    origins = {"default": OriginSettings(("http://origin:8083",))}
    site = store_identity(ProxyConfig(origins, "", None, None, 8, 1))
    store = open_store(StoreConfig("redis://127.0.0.1:1"), "proxy", site, Buffers(0))
    assert store._names.record(ENTRY) == b"parsicache:v1:c8beee96b0ec:0000000000000007:9"
    assert key_of(b"/a") == 0xAC7A9193037C4A10


@given(st.integers(0, len(RECORD_1) - 1), st.integers(1, 255))
def test_a_damaged_or_cut_record_gives_no_body(place, flip):
    damaged = bytearray(RECORD_1)
    damaged[place] ^= flip
    assert body_of(bytes(damaged), ENTRY) is None
    assert body_of(RECORD_1[:place], ENTRY) is None


@pytest.fixture
def store(redis_server):
    return StoreConfig(redis_server.url, timeout=0.5)


async def fill(rig, *targets):
    for target in targets:
        await rig.get(target)
    assert await rig.proxy.store.settle()


async def hits(rig, *targets):
    only = {"Cache-Control": "only-if-cached"}
    return [target for target in targets if (await rig.get(target, only)).status == 200]


async def test_keys_have_the_prefix_and_an_expiry_and_leave_with_their_entries(
    start, store, redis_server, clock
):
    clock.now = time.time()
    redis_server.client.set("someone-elses", 1)
    rig = await start(store=replace(store, prefix="site"), capacity=3)
    await fill(rig, *(f"/{n}" for n in range(9)))
    names = redis_server.client.keys("site:v1:*")
    assert len(names) == 3
    assert all(60 < redis_server.client.ttl(name) <= 120 for name in names)
    await rig.purge("all=true")
    assert redis_server.client.keys() == [b"someone-elses"]


async def test_a_restarted_proxy_is_warm_and_keeps_its_capacity(start, store, redis_server):
    rig = await start(store=store)
    rig.origin.answer = lambda request: reply(request.target, {"Vary": "X", "Long": "a" * 5000})
    await fill(rig, "/a", "/b", "/c")
    await rig.stop()
    rig.clock.advance(7)
    rig = await start(store=store)
    answer = await rig.get("/b")
    assert (answer.cache, answer.text, answer["Age"]) == ("hit", "/b", "7")
    assert (await rig.get("/b", {"X": "other"})).cache == "fwd=vary-miss; stored"
    await rig.stop()
    rig = await start(store=store, capacity=2)
    await rig.proxy.store.settle()
    assert len(rig.proxy.catalog.table.entries) == redis_server.client.dbsize() == 2


async def test_another_origin_or_name_does_not_inherit(start, store, origin):
    await fill(await start(store=store), "/a")
    assert not await hits(await start(store=store, name="other"), "/a")
    assert not await hits(
        await start(store=store, origin_url=f"http://127.0.0.1:{origin.port}"), "/a"
    )


@pytest.mark.parametrize("damage", ["flush", "garbage", "swap", "other type"])
async def test_a_vanished_or_damaged_body_is_a_miss(start, store, redis_server, damage):
    rig, redis = await start(store=store), redis_server.client
    rig.origin.answer = lambda request: reply(request.target)
    await fill(rig, "/a", "/b")
    records = {name: redis.getdel(name) for name in redis.keys()}  # noqa: SIM118
    for name, other in zip(records, reversed(records.values()), strict=True):
        if damage == "other type":
            redis.lpush(name, other)
        elif damage != "flush":
            redis.set(name, other if damage == "swap" else records[name][:-1] + b"?")
    answer = await rig.get("/a")
    assert (answer.text, answer.cache) == ("/a", "fwd=miss; stored")
    assert (await rig.get("/a")).cache == "hit"


@pytest.mark.parametrize("restart", ["never", "during the outage", "before the purge"])
@pytest.mark.parametrize("how", ["url=/gone", "prefix=/g", "POST"])
async def test_a_purge_while_redis_is_down_is_not_undone(start, store, redis_server, restart, how):
    rig = await start(store=store)
    await fill(rig, "/gone", "/kept")
    redis_server.client.save()
    redis_server.service.kill()
    if restart == "before the purge":
        await rig.stop()
        rig = await start(store=store)
    if how != "POST":
        assert '"confirmed": false' in (await rig.purge(how)).text
    else:
        await rig.get("/gone", method="POST")
    if restart == "during the outage":
        await rig.stop()
        rig = await start(store=store)
    redis_server.start()
    await until(lambda: rig.proxy.store._in_step)
    kept = [] if restart == "during the outage" else ["/kept"]
    assert await hits(rig, "/gone", "/kept") == kept
    await fill(rig, "/new")
    await rig.stop()
    assert await hits(await start(store=store), "/gone", "/kept", "/new") == [*kept, "/new"]


@pytest.mark.parametrize("fault", ["absent", "killed", "frozen", "full"])
async def test_every_request_is_answered_through_an_outage_and_hits_resume(
    start, store, redis_server, fault
):
    if fault == "absent":
        redis_server.service.kill()
    rig = await start(store=store)
    rig.origin.answer = lambda request: reply(request.target)
    await rig.get("/0")
    await rig.proxy.store.settle()
    if fault == "full":
        redis_server.client.config_set("maxmemory", 1)
    elif fault != "absent":
        redis_server.service.kill() if fault == "killed" else redis_server.service.freeze()
    targets = [f"/{n % 40}" for n in range(200)]
    for _ in range(2):
        assert [answer.text for answer in await asyncio.gather(*map(rig.get, targets))] == targets
    assert rig.proxy.store.errors > 0
    if fault == "full":
        redis_server.client.config_set("maxmemory", 0)
    else:
        redis_server.service.thaw() if fault == "frozen" else redis_server.start()
    await until(lambda: rig.proxy.store._in_step and not rig.proxy.store.refusal(0))
    await fill(rig, "/after")
    assert (await rig.get("/after")).cache == "hit"
    assert rig.proxy.buffers.used == 0


@pytest.mark.parametrize(
    "noise",
    [b"\x00\xff garbage\r\n", b"+OK\r\n" * 9, b"$999999\r\nab", b"*2\r\n:1\r\n:2\r\n"],
    ids=repr,
)
async def test_a_server_that_answers_garbage_fails_no_request(start, noise):
    class Babbler(Origin):
        async def _serve(self, reader, writer):
            while await reader.read(65536):
                writer.write(noise)

    babbler = await Babbler().start()
    rig = await start(store=StoreConfig(f"redis://127.0.0.1:{babbler.port}", timeout=0.1))
    assert [(await rig.get()).body for _ in range(3)] == [b"body"] * 3
    assert rig.proxy.store.errors > 0
    babbler.stop()


async def test_passwords_and_tls_work_and_a_password_is_never_logged(
    start, processes, tmp_path, caplog
):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "redis.pem"
    )
    tls = [
        "--tls-port",
        port,
        "--tls-cert-file",
        pem,
        "--tls-key-file",
        pem,
        "--tls-auth-clients",
        "no",
    ]
    RedisServer(processes, "--requirepass", "s3cr@t", *tls).start()
    for password, options, works in [
        ("s3cr%40t", f"?ssl_ca_certs={ca}", True),
        ("s3cr-wrong", f"?ssl_ca_certs={ca}", False),
        ("s3cr%40t", "", False),
    ]:
        rig = await start(store=f"rediss://:{password}@localhost:{port}{options}")
        await rig.get()
        assert await rig.proxy.store.settle() == works
        assert ((await rig.get()).cache == "hit") == works
        assert "s3cr" not in repr(rig.proxy.config)
        await rig.stop()
    assert "Redis unavailable" in caplog.text
    assert "s3cr" not in caplog.text


async def test_a_draining_proxy_stores_nothing_behind_its_successors_back(
    start, store, redis_server
):
    rig = await start(store=store)
    rig.origin.answer = lambda request: b""
    answer = asyncio.ensure_future(rig.get())
    await until(lambda: rig.origin.seen)
    stopping = asyncio.ensure_future(rig.stop())
    await until(lambda: rig.proxy.server.draining)
    rig.origin.seen[0].writer.write(reply())
    await stopping
    assert "stored" not in (await answer).cache
    assert ((await answer).body, redis_server.client.dbsize()) == (b"body", 0)


async def test_hits_resume_after_a_failover_behind_one_address(start, processes, caplog):
    old, new = (RedisServer(processes).start() for _ in range(2))
    primary = [old]

    async def pump(reader, writer):
        with contextlib.suppress(OSError, asyncio.CancelledError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def forward(reader, writer):
        behind = await asyncio.open_connection("127.0.0.1", primary[0].port)
        await asyncio.gather(pump(reader, behind[1]), pump(behind[0], writer))

    front = await asyncio.start_server(forward, "127.0.0.1", port := free_port())
    rig = await start(store=f"redis://127.0.0.1:{port}")
    await fill(rig, "/before")
    old.client.replicaof("127.0.0.1", free_port())
    primary[0] = new
    await until(lambda: "read-only replica" in caplog.text and rig.proxy.store._in_step)
    assert not rig.proxy.catalog.table.entries  # The new primary never had that body.
    await fill(rig, "/after")
    assert ((await rig.get("/after")).cache, new.client.dbsize()) == ("hit", 1)
    await rig.stop()
    front.close()


async def unfit_is_reported_once(rig, caplog, words):
    await until(lambda: rig.proxy.store.errors >= 3)
    assert (await rig.get()).cache == "fwd=uri-miss; detail=store-unavailable"
    assert (await rig.stats())["store_up"] == 0
    (message,) = [r.getMessage() for r in caplog.records if r.name.startswith("proxy.stores")]
    assert words in message


@pytest.mark.parametrize("lacking", ["get", "getrange", "set", "unlink", "scan"])
async def test_an_acl_that_lacks_a_command_is_named(start, redis_server, caplog, lacking):
    allowed = ["+get", "+getrange", "+set", "+unlink", "+scan"]
    user = ("ACL", "SETUSER", "cache", "on", ">pw", "~parsicache:*")
    redis_server.client.execute_command(*user, *allowed, f"-{lacking}")
    rig = await start(store=redis_server.url.replace("//", "//cache:pw@"))
    await unfit_is_reported_once(rig, caplog, f"'{lacking}'")
    redis_server.client.execute_command(*user, *allowed)
    await until(lambda: rig.proxy.store._in_step)
    await fill(rig, "/a")
    assert (await rig.get("/a")).cache == "hit"


@pytest.mark.parametrize("joined", [False, True])
async def test_a_clusters_node_given_as_one_server_is_named(start, processes, caplog, joined):
    nodes = [
        RedisServer(
            processes,
            "--cluster-enabled",
            "yes",
            "--cluster-config-file",
            f"{n}.conf",
            "--cluster-port",
            bus := free_port(),
        ).start()
        for n in range(2)
    ]
    if joined:
        for node, slots in zip(nodes, ((0, 8191), (8192, 16383)), strict=True):
            node.client.execute_command("CLUSTER ADDSLOTSRANGE", *slots)
        nodes[0].client.execute_command("CLUSTER MEET", "127.0.0.1", nodes[1].port, bus)
        await until(lambda: nodes[0].client.cluster("INFO")["cluster_state"] == "ok")
    await unfit_is_reported_once(await start(store=nodes[0].url), caplog, "redis+cluster://")


async def test_stored_is_not_said_while_redis_is_full(start, store, redis_server, caplog):
    rig = await start(store=store)
    await fill(rig, "/kept")
    redis_server.client.config_set("maxmemory", 1)
    await until(lambda: "Redis is full" in caplog.text)
    assert (await rig.get("/new")).cache == "fwd=uri-miss; detail=store-full"
    assert await hits(rig, "/kept", "/new") == ["/kept"]
