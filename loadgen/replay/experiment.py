"""Readying a proxy for a replay whose figures are to be the simulator's."""

import asyncio
import contextlib
import io
import time
from collections.abc import Callable
from typing import Any

import aiohttp

from loadgen.traces.trace import Trace
from policies.errors import InputError

POLL_INTERVAL = 0.05
REMARK_INTERVAL = 5.0
PATIENCE = 120.0
"""Seconds for the proxy, its store and its oracle. A model may take any time to load."""
_LOADING = "the model to be ready"


async def begin_experiment(
    admin: str, token: str | None, trace: Trace | None, remark: Callable[[str], None]
) -> None:
    """Have the proxy start anew with an empty cache, and return once it and its model are ready.

    The model is given the times of `trace`, if there is one. Raises InputError.
    """
    admin, headers = admin.rstrip("/"), {"Authorization": f"Bearer {token}"} if token else {}
    timeout = aiohttp.ClientTimeout(total=PATIENCE, connect=5)
    async with aiohttp.ClientSession(headers=headers, timeout=timeout) as session:
        try:
            name = await _request_start(session, admin, trace)
        except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError) as error:
            cause = getattr(error, "message", "") or str(error) or "no answer in time"
            raise InputError(f"cannot begin an experiment at admin port {admin}: {cause}") from None
        if name is None:
            remark(
                f"{admin} keeps its cache and its model, so the figures may not be the "
                "simulator's; start it with --allow-experiments"
            )
        await _await_ready(session, admin, name, remark)


async def _request_start(
    session: aiohttp.ClientSession, admin: str, trace: Trace | None
) -> str | None:
    """The experiment's name, or None if the proxy allows none."""
    times = b""
    wants_times = (await _stats(session, admin))["describes_requests"]
    if wants_times and trace is not None and trace.times is not None:
        times = trace.times.astype("<i8").tobytes()
    async with session.post(f"{admin}/experiment", data=io.BytesIO(times)) as response:
        if response.status == 409:
            return None
        if response.status == 413:
            raise ValueError("it cannot hold the times of so many requests; give --limit")
        response.raise_for_status()
        return str((await response.json())["experiment"])


async def _await_ready(
    session: aiohttp.ClientSession, admin: str, name: str | None, remark: Callable[[str], None]
) -> None:
    began = remarked = time.monotonic()
    while True:
        awaited = "the proxy to start anew"
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            if name in (None, (stats := await _stats(session, admin))["experiment"]):
                awaited = _what_is_missing(stats)
        if not awaited:
            return
        now = time.monotonic()
        if awaited == _LOADING:
            began = now
        if now - began > PATIENCE:
            raise InputError(f"waited {PATIENCE:g} s in vain for {awaited}, at {admin}")
        if now - remarked > REMARK_INTERVAL:
            remarked = now
            remark(f"waiting for {awaited}")
        await asyncio.sleep(POLL_INTERVAL)


def _what_is_missing(stats: dict[str, Any]) -> str:
    if not stats["store_up"] or stats["store_taking_stock"]:
        return "its store"
    if (oracle := stats["oracle"]) is None:
        return "its oracle"
    if not oracle.get("model_ready", True):
        return _LOADING
    return "" if stats["oracle_up"] or oracle.get("model_fault") else "its oracle"


async def _stats(session: aiohttp.ClientSession, admin: str) -> dict[str, Any]:
    async with session.get(f"{admin}/stats", raise_for_status=True) as response:
        stats: dict[str, Any] = await response.json()
    return stats
