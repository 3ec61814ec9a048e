"""Seeded chaos against a model: what may a client be given, and what must hold at the end?

The origin keeps a version for each URL. A purge or a POST sets the oldest version that a later
request may get. Every body spells out its URL, version, variant and owner, so it can be checked.
"""

import asyncio
import contextlib
import random
from collections import Counter

import pytest

from proxy.limits import Limits
from proxy.stores.registry import StoreConfig
from tests.support.http import chunk, chunked_head, reply, request, until
from tests.support.processes import free_port
from tests.support.rig import running_oracle

KINDS = ["plain", "plain", "etag", "vary", "private", "cookie", "swr", "large", "chunked"]
URLS = [f"/{kind}/{number}" for number, kind in enumerate(KINDS * 3)]
CAPACITY = 15_000


def body_of(url, version, user):
    kind = url.split("/")[1]
    who = {"private": user, "cookie": user, "vary": user % 2}.get(kind, "")
    return f"{version} {url} {who};".encode() * (900 if kind == "large" else 60 + version % 40)


class Model:
    def __init__(self, rig, seed):
        self.rig, self.rng = rig, random.Random(seed)
        self.versions, self.floors, self.outcomes = Counter(), Counter(), Counter()
        rig.origin.answer = self.serve

    async def serve(self, request):
        url, rng = request.target, self.rng
        if request.method == "POST":
            return reply(status=204, cache=None)
        kind, user, version = url.split("/")[1], int(request["X-User"]), self.versions[url]
        headers = {
            "etag": {"ETag": f'"{version}"'},
            "vary": {"Vary": "X-Parity"},
            "private": {"Cache-Control": "private, max-age=60"},
            "cookie": {"Set-Cookie": f"user={user}"},
            "swr": {"Cache-Control": "max-age=5, stale-while-revalidate=60, stale-if-error=99"},
        }.get(kind)
        body = body_of(url, version, user)
        whole = (
            chunked_head() + chunk(body) + chunk(b"") if kind == "chunked" else reply(body, headers)
        )
        if request["If-None-Match"] == f'"{version}"':
            whole = reply(headers=headers, status=304)
        await asyncio.sleep(rng.random() * 0.004)
        cut = rng.randrange(len(whole)) if rng.random() < 0.5 else 0
        request.writer.write(whole[:cut])
        await asyncio.sleep(rng.random() * 0.002)
        return None if rng.random() < 0.04 or request.writer.is_closing() else whole[cut:]

    async def read(self, url, user):
        floor, client = self.floors[url], await self.rig.connect()
        client.send(request(url, {"X-User": user, "X-Parity": user % 2}))
        if self.rng.random() < 0.1:
            await asyncio.sleep(self.rng.random() * 0.004)
            return client.leave()
        answer = await client.response()
        client.leave()
        if answer.status == 502 or not answer.whole:
            self.outcomes["origin fault"] += 1
            return None
        version = int(answer.body.split()[0])
        assert (answer.status, answer.body) == (200, body_of(url, version, user))
        assert floor <= version <= self.versions[url]
        assert answer["Set-Cookie"] in (None, f"user={user}")
        self.outcomes[answer.cache.split(";")[0]] += 1
        return None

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
            else:
                await self.read(url, user)
            assert self.rig.proxy.index.body_bytes <= CAPACITY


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
    ("seed", "policy"), [(1, "adaptive-query"), (2, "pooled-query"), (3, "s3fifo")]
)
async def test_no_client_gets_a_wrong_body_and_the_parts_agree_at_the_end(
    start, store_url, request, seed, policy
):
    redis = None if store_url == "memory" else request.getfixturevalue("redis_server")
    faults = asyncio.create_task(break_things(random.Random(seed), port := free_port(), redis))
    rig = await start(
        oracle=f"http://127.0.0.1:{port}",
        oracle_timeout=0.02,
        store=StoreConfig(store_url, timeout=0.1),
        policy=policy,
        capacity=f"{CAPACITY}B",
        limits=Limits(max_object_size=5000),
    )
    model, proxy = Model(rig, seed), rig.proxy
    try:
        await asyncio.gather(*(model.act(user, 200) for user in range(12)))
    finally:
        faults.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await faults
    assert model.outcomes["hit"] > 50
    assert model.outcomes["origin fault"] < 300
    assert proxy.cache.evictions > 0

    await until(lambda: not len(proxy.flow.coalescer) and not proxy.server.connections)
    entries = proxy.index.entries
    assert dict(proxy.cache.weights) == {key: entry.charge for key, entry in entries.items()}
    if redis:
        await until(lambda: proxy.store._in_step)
        await proxy.store.settle()
        assert set(redis.client.keys()) <= {proxy.store._name(entry) for entry in entries.values()}
    else:
        assert set(proxy.store._bodies) == {entry.stamp for entry in entries.values()}
    assert proxy.flow.parts.buffers.used == 0
