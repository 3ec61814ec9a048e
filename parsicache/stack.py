"""The demo's stack: origin, oracle and proxy, each a process on a free port."""

import contextlib
import secrets
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp

from loadgen.replay.bodies import MAX_SIZE
from loadgen.simulation.simulator import Setup, Tally
from loadgen.traces.trace import Trace
from oracle_service import wire
from oracle_service.predictors.registry import PredictorSpec
from parsicache.children import Child

ANY_PORT = "127.0.0.1:0"
PATIENT = "5s"
"""A late answer would make the live run differ from the simulator's, so the demo waits."""


@dataclass(frozen=True)
class Stack:
    origin: str
    oracle: str
    proxy: str
    admin: str

    async def stats(self) -> dict[str, Any]:
        async with aiohttp.request("GET", f"{self.admin}/stats") as response:
            stats: dict[str, Any] = await response.json()
        return stats


def tally_of(stats: dict[str, Any], misses: int, missed_bytes: int) -> Tally:
    calls = sum(stats["oracle_calls"][outcome] for outcome in ("ok", "timeout", "error"))
    asked = stats["oracle_keys_asked"]
    return Tally(misses, stats["evictions"], missed_bytes, asked, calls, stats["declined"])


@contextlib.asynccontextmanager
async def running_stack(
    trace: Trace, setup: Setup, predictor: PredictorSpec, store: str
) -> AsyncIterator[Stack]:
    async with contextlib.AsyncExitStack() as children:
        oracle_settings = {"listen": ANY_PORT, "predictor": predictor.text, "seed": setup.seed}
        if predictor.factory.clairvoyant:
            # The trace may have come from a pipe, so the oracle gets the keys as we read them.
            keys = Path(children.enter_context(tempfile.TemporaryDirectory())) / "keys"
            keys.write_bytes(wire.pack(trace.keys))
            oracle_settings["packed_keys"] = keys
        origin = await children.enter_async_context(Child("origin", {"listen": ANY_PORT}))
        oracle = await children.enter_async_context(Child("oracle", oracle_settings))
        settings = {
            "origin": origin.urls[0],
            "oracle": oracle.urls[0],
            "listen": ANY_PORT,
            "admin": ANY_PORT,
            "policy": setup.policy.text,
            "capacity": setup.capacity,
            "budget": setup.budget,
            "seed": setup.seed,
            "store": store,
            "store_prefix": f"parsicache-demo-{secrets.token_hex(4)}",  # Always start cold.
            "oracle_timeout": PATIENT,
            "store_timeout": PATIENT,
            "preserve_host": str(trace.has_hosts).lower(),
            "max_object_size": f"{MAX_SIZE}B",
            "max_buffered": f"{2 * MAX_SIZE}B",
        }
        proxy = await children.enter_async_context(Child("proxy", settings))
        stack = Stack(origin.urls[0], oracle.urls[0], *proxy.urls)
        try:
            yield stack
        finally:  # Leave nothing behind in the user's Redis.
            with contextlib.suppress(aiohttp.ClientError):
                async with aiohttp.request("POST", f"{stack.admin}/purge?all=true"):
                    pass
