"""`libcachesim:name=ARC`: the policies of the simulator libCacheSim, as baselines.

They have a capacity loop of their own, so only the simulator can run them. Each run has its own
process, since the library aborts on what it dislikes and keeps its random state in globals.
"""

import importlib
import inspect
import json
import re
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from loadgen.simulation.conditions import Conditions
from loadgen.simulation.simulator import Setup, Tally
from loadgen.traces.trace import Trace
from policies.errors import InputError
from policies.keys import next_times
from policies.policy import Policy
from policies.registry import LIBCACHESIM, PolicySpec, parse_policy
from policies.spec import Spec, parse_parameters

_DRIVER = Path(__file__).with_name("libcachesim_driver.py")
_OTHER_SPELLINGS = {"3lcache": "threelcache", "3l": "threelcache", "2q": "twoq"}
_SET_BY_US = ("cache_size", "default_ttl", "hashpower", "consider_obj_metadata")
_NEVER_AGAIN = 2**63 - 1


class Libcachesim(Policy):
    """Stands for one of the library's policies in a `Setup`. It is never instantiated."""


class ClairvoyantLibcachesim(Libcachesim):
    offline = True


def parse_simulated_policy(text: str) -> PolicySpec:
    """One of our policies, a user's, or one of the library's."""
    kind, _, rest = text.strip().partition(":")
    if kind != LIBCACHESIM:
        return parse_policy(text)
    known = _policies()
    named = re.search(r"(?:^|[,:])\s*name\s*=([^,:]*)", rest)
    if named is None:
        raise InputError(f"write {kind}:name=NAME, with one of {', '.join(known)}")
    plain = re.sub(r"[^a-z0-9]", "", named[1].lower().replace("+", "plus"))
    name = {each.lower(): each for each in known}.get(_OTHER_SPELLINGS.get(plain, plain))
    if name is None:
        raise InputError(f"{kind} has no policy {named[1]!r}; choose from {', '.join(known)}")
    allowed = {"name": name} | {
        parameter.name: parameter.default
        for parameter in inspect.signature(known[name]).parameters.values()
        if parameter.name not in _SET_BY_US and parameter.default is not None
    }
    parameters = parse_parameters(rest, allowed, f"{kind}'s {name}") | {"name": name}
    factory: Any = ClairvoyantLibcachesim if name.startswith("Belady") else Libcachesim
    return Spec(text.strip(), factory, parameters)


def run_in_libcachesim(trace: Trace, setup: Setup, conditions: Conditions) -> Tally:
    in_bytes, length = setup.capacity.in_bytes, len(trace)
    sizes = np.ones(length, np.int64) if trace.sizes is None else trace.sizes[trace.codes]
    weights = np.maximum(sizes, 1) if in_bytes else np.ones(length, np.int64)
    following = next_times(trace.keys)
    following[following > length] = _NEVER_AGAIN
    requests = np.stack([trace.codes.astype(np.int64) + 1, weights, following], axis=1)
    settings = {**setup.policy.parameters, "cache_size": setup.capacity.amount}
    done = subprocess.run(
        [sys.executable, "-P", _DRIVER, json.dumps(settings), str(conditions.warm_up)],
        input=requests.tobytes(),
        capture_output=True,
    )
    if done.returncode or len(done.stdout) != length + 16:
        where = f"on {trace.name} at capacity {setup.capacity}"
        raise InputError(f"policy {setup.policy.text} failed {where}: {_cause(done)}")
    missed = np.frombuffer(done.stdout, np.bool_, length)
    could_enter = (missed & (weights <= setup.capacity.amount))[conditions.warm_up :]
    warm, left = np.frombuffer(done.stdout, ">i8", offset=length).tolist()
    evictions = int(could_enter.sum()) - (left - warm)
    return replace(Tally.of_misses(trace, conditions, missed), evictions=evictions)


def _policies() -> dict[str, Any]:
    try:
        library = importlib.import_module(LIBCACHESIM)
    except ImportError as error:
        raise InputError(
            f"these policies need the library libcachesim ({error}); install it with "
            f"`{sys.executable} -m pip install libcachesim`, or install parsicache[libcachesim]"
        ) from error
    return {
        name: each
        for name, each in sorted(vars(library).items())
        if isinstance(each, type) and library.CacheBase in each.__bases__ and name != "PluginCache"
    }


def _cause(done: subprocess.CompletedProcess[bytes]) -> str:
    said = re.sub(r"\x1b\[[0-9;]*m", "", done.stderr.decode(errors="replace")).strip()
    if said:  # Its log lines begin with the time, the source file and the thread.
        return re.sub(r".*\(tid=\d+\): ", "", said.splitlines()[-1])
    ended_by = signal.strsignal(-done.returncode) if done.returncode < 0 else None
    return f"the library ended without a result ({ended_by or f'status {done.returncode}'})"
