"""The demo's stack: origin, oracle and proxy, each a process on a free port."""

import contextlib
import pickle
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
from oracle_service.predictors.registry import PredictorSpec, spelling_of
from parsicache.children import Child
from proxy.limits import MAX_SMALL_BODY, Limits

ANY_PORT = "127.0.0.1:0"


@dataclass(frozen=True)
class StackOptions:
    """What the demo is run with, beside what a simulation is."""

    predictor: PredictorSpec
    store: str
    oracle_timeout: float
    origin_delay: float
    history: Trace | None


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
async def running_stack(trace: Trace, setup: Setup, how: StackOptions) -> AsyncIterator[Stack]:
    async with contextlib.AsyncExitStack() as children:
        oracle_settings = {
            "listen": ANY_PORT,
            "predictor": spelling_of(how.predictor),
            "seed": setup.seed,
            "expected_capacity": setup.capacity,
        }
        future = trace if how.predictor.factory.clairvoyant else None
        if future or how.history:
            # A trace may have come from a pipe, so the oracle gets them as we read them.
            file = Path(children.enter_context(tempfile.TemporaryDirectory())) / "traces"
            file.write_bytes(pickle.dumps((future, how.history)))
            oracle_settings["traces_from_demo"] = file
        origin_settings = {"listen": ANY_PORT, "delay": f"{how.origin_delay:f}s"}
        origin = await children.enter_async_context(Child("origin", origin_settings))
        oracle = await children.enter_async_context(Child("oracle", oracle_settings))
        settings = {"origin": origin.urls[0], "oracle": oracle.urls[0]}
        settings |= _proxy_settings(trace, setup, how)
        proxy = await children.enter_async_context(Child("proxy", settings))
        stack = Stack(origin.urls[0], oracle.urls[0], *proxy.urls)
        try:
            yield stack
        finally:  # Leave nothing behind in the user's Redis.
            with contextlib.suppress(aiohttp.ClientError):
                async with aiohttp.request("POST", f"{stack.admin}/purge?all=true"):
                    pass


def _proxy_settings(trace: Trace, setup: Setup, how: StackOptions) -> dict[str, Any]:
    largest = 0 if trace.sizes is None else min(int(trace.sizes.max()), MAX_SIZE)
    return {
        "listen": ANY_PORT,
        "admin": ANY_PORT,
        "allow_experiments": "true",
        "policy": setup.policy.text,
        "capacity": setup.capacity,
        "budget": setup.budget,
        "seed": setup.seed,
        "describe_requests": str(setup.describes_requests).lower(),
        "oracle_timeout": f"{how.oracle_timeout:f}s",
        "store": how.store,
        "store_prefix": f"parsicache-demo-{secrets.token_hex(4)}",  # Apart from a user's entries.
        "preserve_host": str(trace.has_hosts).lower(),
        # The simulator stores an object of any size.
        "max_object_size": f"{max(largest, MAX_SMALL_BODY)}B",
        "max_buffered": f"{max(2 * largest, Limits().max_buffered)}B",
    }
