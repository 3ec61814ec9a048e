"""Seeded chaos against a model: what may a client be given, and what must hold at the end?

The origin keeps a version for each URL. A purge or a POST sets the oldest version that a later
request may get, and so does a reload that has stored its answer. Every body spells out its
URL, version, variant and owner, so it can be checked.
"""

import asyncio
import contextlib
import random
from collections import Counter

import pytest

from proxy.limits import Limits
from proxy.stores.registry import StoreConfig
from tests.support.files import MIB, ranged
from tests.support.http import chunk, chunked_head, reply, request, until
from tests.support.processes import free_port
from tests.support.rig import running_oracle
from tests.support.stored import stored_bytes

KINDS = ["plain", "plain", "etag", "vary", "private", "cookie", "swr", "large", "chunked"]
KINDS += ["account", "slow", "slow", "video", "archive"]
URLS = [f"/{kind}/{number}" for number, kind in enumerate(KINDS[::-1] * 3)]
CAPACITY = 4 * MIB
SIZES = {"large": 3 * MIB, "video": 2 * MIB + 99, "archive": 400_000, "chunked": 300_000}
"""Objects above 2.5 MiB are too large to be stored."""


def body_of(url, version, user):
    kind = url.split("/")[1]
    who = {"private": user, "cookie": user, "account": user, "vary": user % 2}.get(kind, "")
    line = f"{version} {url} {who};".encode()
    return line * (SIZES.get(kind, 20_000 + version % 40 * 999) // len(line))


class Model:
    def __init__(self, rig, origin, seed):
        self.rig, self.rng = rig, random.Random(seed)
        self.versions, self.floors, self.outcomes = Counter(), Counter(), Counter()
        origin.answer = self.serve

    async def serve(self, request):
        url, rng = request.target, self.rng
        if request.method == "POST":
            return reply(status=204, cache=None)
        kind, user, version = url.split("/")[1], int(request["X-User"]), self.versions[url]
        headers = {
            "etag": {"ETag": f'"{version}"'},
            "video": {"ETag": f'"{version}"'},
            "archive": {"ETag": f'"{version}"'},
            "vary": {"Vary": "X-Parity"},
            "private": {"Cache-Control": "private, max-age=60"},
            "cookie": {"Set-Cookie": f"user={user}"},
            "slow": {"ETag": f'"{version}"', "Cache-Control": "max-age=30"},
            "account": {
                "ETag": f'"{version}-{user}"',
                "Cache-Control": "max-age=0, stale-while-revalidate=60, stale-if-error=99",
            },
            "swr": {"Cache-Control": "max-age=5, stale-while-revalidate=60, stale-if-error=99"},
        }.get(kind)
        body = body_of(url, version, user)
        whole = ranged(request, body, headers or {})
        if kind == "chunked":
            whole = chunked_head() + chunk(body) + chunk(b"")
        await asyncio.sleep(rng.random() ** 3 * 0.06 if kind == "slow" else rng.random() * 0.004)
        cut = rng.randrange(len(whole)) if rng.random() < 0.5 else 0
        request.writer.write(whole[:cut])
        await asyncio.sleep(rng.random() * 0.002)
        return None if rng.random() < 0.04 or request.writer.is_closing() else whole[cut:]

    async def read(self, url, user, wants=None):
        floor, client = self.floors[url], await self.rig.connect()
        cookie = f"user={user}" if user % 3 or "account" in url else None
        fields = {"X-User": user, "X-Parity": user % 2, "Cookie": cookie, "Cache-Control": wants}
        span = None
        if url.startswith(("/video", "/archive")) and self.rng.random() < 0.8:
            first = self.rng.randrange(SIZES[url.split("/")[1]] - 99)
            span = slice(first, first + self.rng.choice([100, MIB]))
            fields["Range"] = f"bytes={span.start}-{span.stop - 1}"
        client.send(request(url, fields))
        if self.rng.random() < 0.1:
            await asyncio.sleep(self.rng.random() * 0.004)
            return client.leave()
        answer = await client.response()
        client.leave()
        if answer.status == 502 or not answer.whole:
            self.outcomes["origin fault"] += 1
            return None
        version = int(answer["ETag"].strip('"') if span else answer.body[:20].split()[0])
        assert answer.status == (206 if span else 200)
        is_right = answer.body == body_of(url, version, user)[span or slice(None)]
        assert is_right
        assert floor <= version <= self.versions[url]
        assert answer["Set-Cookie"] in (None, f"user={user}")
        self.outcomes[answer.cache.split(";")[0]] += 1
        if wants == "no-cache" and self.holds(url, version):
            self.floors[url] = max(self.floors[url], version)
        return None

    def holds(self, url, version):
        entries = self.rig.proxy.catalog.table.of_url(url.encode())
        return any(b'"%d"' % version in entry.head for entry in entries)

    async def change(self, url):
        self.versions[url] += 1
        versions, way = self.versions.copy(), self.rng.choice(["url", "POST", "prefix"])
        prefix = url.rpartition("/")[0]
        if way == "POST":
            if (await self.rig.get(url, method="POST")).status != 204:
                return
        else:
            await self.rig.purge(f"url={url}" if way == "url" else f"prefix={prefix}")
        for each in [u for u in URLS if u.startswith(prefix)] if way == "prefix" else [url]:
            self.floors[each] = max(self.floors[each], versions[each])

    async def act(self, user, steps):
        for _ in range(steps):
            url, draw = URLS[int(self.rng.random() ** 2 * len(URLS))], self.rng.random()
            if draw < 0.05:
                await self.change(url)
            elif draw < 0.08:
                self.rig.clock.advance(9)
            elif draw < 0.2 and "slow" in url:  # An edit that nobody purges, and a reload.
                self.versions[url] += 1
                await self.read(url, user, "no-cache")
            else:
                await self.read(url, user, "max-stale" if draw > 0.8 else None)
            assert self.rig.proxy.catalog.table.body_bytes <= CAPACITY


async def break_things(rng, oracle_port, redis):
    while True:
        async with running_oracle(port=oracle_port):
            await asyncio.sleep(0.7)
        if redis and rng.random() < 0.5:
            redis.client.flushall()
        elif redis:
            redis.service.freeze()
            try:
                await asyncio.sleep(0.2)
            finally:
                redis.service.thaw()


@pytest.mark.parametrize(
    ("seed", "policy", "scheme"),
    [
        (1, "adaptive-query", "http"),
        (2, "pooled-query", "http"),
        (3, "s3fifo", "https"),
        (4, "pooled-query", "https"),
    ],
)
async def test_no_client_gets_a_wrong_body_and_the_parts_agree_at_the_end(
    start, origin, secure_origin, store_url, request, seed, policy, scheme
):
    redis = request.getfixturevalue("redis_server") if "redis:" in store_url else None
    faults = asyncio.create_task(break_things(random.Random(seed), port := free_port(), redis))
    origin = secure_origin if scheme == "https" else origin
    rig = await start(
        origin_url=f"{scheme}://localhost:{origin.port}",
        origin_ca=secure_origin.ca,
        oracle=f"http://127.0.0.1:{port}",
        oracle_timeout=0.02,
        store=StoreConfig(store_url, timeout=0.1, memory_tier=MIB),
        policy=policy,
        capacity=f"{CAPACITY}B",
        limits=Limits(max_object_size=5 * MIB // 2),
    )
    model, proxy = Model(rig, origin, seed), rig.proxy
    try:
        await asyncio.gather(*(model.act(user, 120) for user in range(12)))
    finally:
        faults.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await faults
    assert model.outcomes["hit"] > 50
    assert model.outcomes["origin fault"] < 300
    assert proxy.cache.evictions > 0

    await until(lambda: not proxy.catalog.tickets.open and not proxy.server.connections)
    entries = proxy.catalog.table.entries
    assert dict(proxy.cache.weights) == {key: entry.charge for key, entry in entries.items()}
    if redis:
        await until(lambda: proxy.store._in_step)
    else:
        assert stored_bytes(rig) >= proxy.catalog.table.body_bytes
    await until(lambda: not proxy.store.refusal(0))
    await rig.purge("all=true")
    await until(lambda: stored_bytes(rig) == proxy.buffers.used == 0)
    assert not (proxy.store.holders or proxy.catalog.table.sliced or proxy.catalog.bodies.tier.used)
