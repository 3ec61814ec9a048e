"""Several sites on one Redis, under the same `--name` and `--store-prefix`."""

import contextlib

import pytest
from msgspec.structs import replace

from proxy.stores.redis.expiry import MAX_KEEP
from proxy.stores.redis.names import Kind, Names
from proxy.stores.redis.record import body_of, encode_record, entry_of
from tests.proxy.test_redis import ENTRY, fill, hits
from tests.support.files import MIB, content, ranged
from tests.support.http import Origin, until
from tests.support.processes import free_port
from tests.support.redis_server import RedisServer

PAGES = ["/small", "/large"]
APP = '[origins.app]\nservers = ["{0}"]\n'
BLOG = '[origins.blog]\nservers = ["{0}"]\n'
PLAIN = 'origin = "{origin}"\n'
BESIDE_DEFAULT = PLAIN + APP + '[[routes]]\npath = ["/small", "/large"]\norigin = "app"\n'
VIRTUAL_HOST = '[defaults]\nrequest_headers = {{ X-Site = "{0}" }}\n'
NAMED_HOST = '[origins.app]\nservers = ["{origin}"]\n' + VIRTUAL_HOST
PAIRS = {
    "servers": (APP, APP),
    "origin names": (APP, BLOG),
    "servers, beside a default origin": (BESIDE_DEFAULT, BESIDE_DEFAULT),
    "request headers": (NAMED_HOST, NAMED_HOST),
    "request headers, for the default origin": (PLAIN + VIRTUAL_HOST, PLAIN + VIRTUAL_HOST),
    "having request headers": (PLAIN, PLAIN + VIRTUAL_HOST),
    "lacking request headers": (PLAIN + VIRTUAL_HOST, PLAIN),
}
each_pair = pytest.mark.parametrize("pair", PAIRS.values(), ids=PAIRS)


def answer(request):
    size = MIB + 9 if request.target == "/large" else 9
    return ranged(request, content("page", 1, size), {"ETag": '"1"'})


@pytest.fixture
async def servers(origin):
    started = [await Origin().start() for _ in range(2)]
    for each in (origin, *started):
        each.answer = answer
    yield [f"http://127.0.0.1:{each.port}" for each in started]
    for each in started:
        each.stop()


@pytest.fixture
def site(configured, servers, redis_server):
    """Starts a proxy from a template, in which `{0}` is the server with this number."""

    async def site(template, number=0):
        text = template.format(servers[number], *servers, origin="{origin}")
        options = ("--store", redis_server.url, "--store-timeout", "5s", "--memory-tier", "0")
        rig = await configured(text, *options)
        await until(lambda: not rig.proxy.store.taking_stock)
        return rig

    return site


@pytest.fixture
def redis(redis_server):
    return redis_server.client


@pytest.fixture
def left_by_earlier_release(site, redis):
    """Stores `PAGES` for a site without marks, as version 1 of the names had them."""

    async def store(template, number=0):
        others = {name: redis.getdel(name) for name in redis.keys()}  # noqa: SIM118
        await fill(rig := await site(template, number), *PAGES)
        await rig.stop()
        names = rig.proxy.store._names
        for name in map(names.parse, redis.keys()):
            value = redis.getdel(name.text)
            if name.kind is Kind.RECORD:
                entry = replace(entry_of(value), source=0)
                value = encode_record(entry, body_of(value, entry))
            others[name.text.replace(b":s%x:" % name.source, b":")] = value
        redis.mset(others)
        return rig

    return store


def markers(tmp_path):
    return list((tmp_path / "state").rglob("unconfirmed-purge-*"))


def leave_shared_marker(rig):
    path = rig.proxy.store._markers._path
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("parsicache unconfirmed purge, version 1\n")


@contextlib.asynccontextmanager
async def outage(redis_server, *rigs):
    redis_server.client.save()
    redis_server.service.kill()
    await until(lambda: not any(rig.proxy.store.available for rig in rigs))
    yield
    redis_server.start()


async def in_step(*rigs):
    await until(lambda: all(rig.proxy.store._in_step for rig in rigs))


def test_version_2_key_names_stay_the_same():
    names = Names(b"p:v1:c8:")
    assert names.record(replace(ENTRY, source=0xAB)) == b"p:v1:c8:sab:0000000000000007:9"
    assert names.chunk(0xAB, 0xCD, 10) == b"p:v1:c8:sab:chunk:cd:10"
    assert names.chunk(0, 0xCD, 10) == b"p:v1:c8:chunk:cd:10"
    assert names.claim(b"ef") == b"p:v1:c8:claim:ef"


@each_pair
async def test_sites_neither_serve_nor_delete_each_others_entries(site, redis_server, redis, pair):
    await fill(first := await site(pair[0], 0), *PAGES)
    kept = set(redis.keys())
    second = await site(pair[1], 1)
    assert not await hits(second, *PAGES)
    await fill(second, *PAGES)
    async with outage(redis_server, first, second):
        pass
    await in_step(first, second)
    assert await hits(first, *PAGES) == await hits(second, *PAGES) == PAGES
    await second.purge("all=true")
    await until(lambda: set(redis.keys()) == kept)
    await first.stop()
    assert await hits(await site(pair[0], 0), *PAGES) == PAGES


@each_pair
async def test_a_purge_marker_is_one_sites_own(site, redis_server, redis, tmp_path, pair):
    first, second = await site(pair[0], 0), await site(pair[1], 1)
    await fill(first, *PAGES), await fill(second, *PAGES)
    await second.stop()
    async with outage(redis_server, first):
        await first.purge("all=true")
        await first.stop()
    second = await site(pair[1], 1)
    assert not await hits(await site(pair[0], 0), *PAGES)
    assert await hits(second, *PAGES) == PAGES
    assert (redis.dbsize(), markers(tmp_path)) == (4, [])


@pytest.mark.parametrize(
    "later",
    [
        '[origins.app]\nservers = ["{2}", "{1}"]\n',
        '[origins.app]\nservers = ["{1}/"]\n',
        APP + '[origins.blog]\nservers = ["{2}"]\n[defaults]\norigin = "app"\n'
        '[[routes]]\npath = "/blog/*"\norigin = "blog"\n',
    ],
)
@pytest.mark.parametrize("earlier_release", [False, True])
async def test_entries_outlive_more_servers_routes_and_origins(
    site, left_by_earlier_release, later, earlier_release
):
    if earlier_release:
        await left_by_earlier_release(APP)
    await fill(rig := await site(APP), *PAGES)
    await rig.stop()
    assert await hits(await site(later), *PAGES) == PAGES


async def test_a_former_servers_entries_are_ours_until_the_run_ends(
    site, servers, redis_server, redis
):
    await fill(rig := await site(APP), *PAGES)
    rig.reload(APP.format(servers[1]))
    rig.clock.advance(61)
    await fill(rig, "/large")  # A 304 leaves its chunks where they are.
    assert await hits(rig, "/large") == ["/large"]
    async with outage(redis_server, rig):
        await rig.purge("all=true")
    await in_step(rig)
    assert redis.dbsize() == 0


async def test_a_purge_reaches_what_a_server_left_that_a_reload_brings_back(site, servers):
    await fill(rig := await site(APP, 0), *PAGES)
    await rig.stop()
    rig = await site(APP, 1)
    rig.reload(APP.format(servers[0]))
    assert '"confirmed": true' in (await rig.purge("all=true")).text
    await rig.stop()
    assert not await hits(await site(APP, 0), *PAGES)


@each_pair
async def test_unmarked_entries_stay_with_the_site_that_has_taken_them_over(
    site, left_by_earlier_release, redis, pair
):
    await left_by_earlier_release(pair[0], 0)
    first = await site(pair[0], 0)
    kept = set(redis.keys())
    second = await site(pair[1], 1)
    assert not await hits(second, *PAGES)
    await second.purge("all=true")
    assert (await hits(first, *PAGES), set(redis.keys())) == (PAGES, kept)
    await first.purge("all=true")
    await until(lambda: redis.keys() == redis.keys("*:claim:*"))


@pytest.mark.parametrize("template", [APP, PLAIN])
async def test_taking_over_leaves_one_claim_and_one_warning_unless_the_origin_is_plain(
    site, left_by_earlier_release, redis, caplog, template
):
    await left_by_earlier_release(template)
    for _ in range(2):
        rig = await site(template)
        assert await hits(rig, *PAGES) == PAGES
        await rig.stop()
    claims = redis.keys("*:claim:*")
    assert len(claims) == caplog.text.count("taken over") == redis.dbsize() - 4 == (template == APP)
    assert all(redis.ttl(claim) > MAX_KEEP for claim in claims)


async def test_an_unmarked_body_outlives_a_304_another_site_and_a_restart(
    site, left_by_earlier_release, redis
):
    await left_by_earlier_release(APP)
    chunks, rig = set(redis.keys("*chunk*")), await site(APP)
    rig.clock.advance(61)
    await fill(rig, *PAGES)
    await rig.stop()
    await site(APP, 1)
    assert await hits(await site(APP), *PAGES) == PAGES
    assert set(redis.keys("*chunk*")) == chunks


async def test_a_full_redis_keeps_its_unmarked_entries_and_gets_the_claim_later(
    site, left_by_earlier_release, redis
):
    await left_by_earlier_release(APP)
    redis.config_set("maxmemory", 1)
    assert await hits(await site(APP), *PAGES) == PAGES
    redis.config_set("maxmemory", 0)
    await until(lambda: redis.keys("*:claim:*"))
    redis.config_set("maxmemory", 1)
    assert not await hits(await site(APP, 1), *PAGES)
    assert await hits(await site(APP), *PAGES) == PAGES


async def test_taking_over_needs_no_more_than_the_documented_commands(
    site, left_by_earlier_release, redis_server, redis
):
    await left_by_earlier_release(APP)
    allowed = ["+get", "+getrange", "+set", "+unlink", "+scan"]
    redis.execute_command("ACL", "SETUSER", "cache", "on", ">pw", "~parsicache:*", *allowed)
    redis_server.url = redis_server.url.replace("//", "//cache:pw@")
    assert await hits(await site(APP), *PAGES) == PAGES


@pytest.mark.parametrize("order", [(APP, BLOG), (BLOG, APP)])
async def test_an_earlier_releases_marker_is_obeyed_once_by_each_site(
    site, left_by_earlier_release, redis, tmp_path, order
):
    await left_by_earlier_release(APP)
    leave_shared_marker(await left_by_earlier_release(BLOG))
    for template in order:
        assert markers(tmp_path)
        rig = await site(template)
        assert not await hits(rig, *PAGES)
        await fill(rig, "/new")
        await rig.stop()
        assert await hits(await site(template), "/new", *PAGES) == ["/new"]
    assert (markers(tmp_path), redis.keys("*chunk*")) == ([], [])


async def test_a_marker_that_waits_for_another_site_makes_a_plain_one_cold_only_once(
    site, left_by_earlier_release
):
    leave_shared_marker(await left_by_earlier_release(PLAIN + VIRTUAL_HOST))
    await fill(rig := await site(PLAIN), *PAGES)
    await rig.stop()
    assert await hits(await site(PLAIN), *PAGES) == PAGES
    assert not await hits(await site(PLAIN + VIRTUAL_HOST), *PAGES)


async def test_garbage_is_deleted_unless_it_has_another_sites_mark(site, redis):
    await fill(rig := await site(APP), "/small")
    await rig.stop()
    (record,), namespace = redis.keys(), rig.proxy.store._names.namespace
    ours = record.removeprefix(namespace).partition(b":")[0]
    for name in (b"junk", b"1:2", b"chunk:x", ours + b":1:2", ours + b":chunk:1:0", b"s1:1:2"):
        redis.set(namespace + name, b"garbage")
    redis.lpush(namespace + b"3:4", b"garbage")
    await site(APP)
    assert set(redis.keys()) == {record, namespace + b"s1:1:2"}


async def test_a_body_that_another_site_is_still_writing_is_left_alone(site, redis):
    rig = await site(PLAIN)
    redis.set(rig.proxy.store._names.chunk(0, 1, 0), b"its record is yet to come")
    await site(PLAIN + VIRTUAL_HOST)
    assert redis.dbsize() == 1


async def test_sites_are_kept_apart_on_a_cluster(site, processes, redis_server):
    nodes = []
    for slots in ((0, 8191), (8192, 16383)):
        options = ["--cluster-enabled", "yes", "--cluster-port", bus := free_port()]
        nodes.append(node := RedisServer(processes, *options, "--cluster-config-file", bus).start())
        node.client.execute_command("CLUSTER ADDSLOTSRANGE", *slots)
    nodes[0].client.execute_command("CLUSTER MEET", "127.0.0.1", node.port, bus)
    await until(lambda: all(n.client.cluster("INFO")["cluster_state"] == "ok" for n in nodes))
    redis_server.url = node.url.replace("redis:", "redis+cluster:")
    await fill(first := await site(APP), *PAGES)
    await first.stop()
    for other in (await site(APP, 1), await site(BLOG)):
        assert not await hits(other, *PAGES)
        await other.purge("all=true")
    assert await hits(await site(APP), *PAGES) == PAGES
