"""The comparison with Belady, when the feed loses accesses or the cache holds very many keys."""

import asyncio

import pytest

from oracle_service import wire
from proxy.catalog import comparison


@pytest.fixture(autouse=True)
def frequent_checks(monkeypatch):
    monkeypatch.setattr(comparison, "CHECK_INTERVAL", 0.01)


async def fill_and_lose_accesses(rig, pages):
    """The feed overflows, as it does while an oracle is out of reach."""
    for number in range(pages):
        await rig.get(f"/page?{number}")
    feed = rig.proxy.oracle.feed
    feed.keys += [1] * 2 * wire.MAX_BATCH
    feed.sizes += [4] * 2 * wire.MAX_BATCH


async def once_started_anew(rig):
    async with asyncio.timeout(30):
        while not ((oracle := (await rig.stats())["oracle"]) and oracle["start_cause"] == "lost"):
            await asyncio.sleep(0.01)
    return oracle


async def test_it_is_hidden_after_a_loss_and_begins_anew_once_the_feed_is_whole(start, monkeypatch):
    monkeypatch.setattr(comparison, "WHOLE_CHECKS", 10**9)
    rig = await start(policy="lru", capacity=10)
    await fill_and_lose_accesses(rig, 12)
    assert not (await rig.stats())["oracle"]["comparable"]

    monkeypatch.setattr(comparison, "WHOLE_CHECKS", 2)
    await once_started_anew(rig)
    for number in (11, 0):
        await rig.get(f"/page?{number}")
    oracle = (await rig.stats())["oracle"]
    assert (oracle["comparable"], oracle["entries_at_start"]) == (1, 10)
    assert oracle["compared_misses"] == oracle["optimal_misses"] == 1


async def test_a_start_from_a_sample_of_the_residents_is_called_an_estimate(start, monkeypatch):
    monkeypatch.setattr(comparison, "MAX_RESIDENTS", 40)
    rig = await start(policy="lru", capacity=200)
    await fill_and_lose_accesses(rig, 120)
    await once_started_anew(rig)
    for number in range(120):
        await rig.get(f"/page?{number}")
    oracle = (await rig.stats())["oracle"]
    assert (oracle["comparable"], oracle["optimal_exact"]) == (1, 0)
    assert oracle["compared_misses"] == oracle["shadow_misses"]["lru"] == 0
