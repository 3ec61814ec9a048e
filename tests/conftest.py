import asyncio
import os

import pytest
import uvloop
from hypothesis import settings

from policies import kernels
from tests.support.processes import Processes
from tests.support.redis_server import RedisServer
from tests.support.twins import build_problem, needs_kernels

# The tests start hundreds of processes, and each would otherwise compile the whole source anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())


def pytest_sessionstart():
    if problem := build_problem():
        raise pytest.UsageError(problem)


@pytest.fixture(params=[pytest.param("on", marks=needs_kernels), "off"], ids="kernels {}".format)
def either_way(request, monkeypatch):
    monkeypatch.setenv(kernels.SWITCH, request.param)


@pytest.fixture(autouse=True)
def private_directories(tmp_path, monkeypatch):
    """No test reads the user's settings, or writes to their cache and state directories."""
    for name in [name for name in os.environ if name.startswith("PARSICACHE_")]:
        if name != kernels.SWITCH:
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def redis_server(processes):
    return RedisServer(processes).start()


@pytest.fixture(params=["memory", "redis", "disk"])
def store_url(request, tmp_path):
    if request.param == "disk":
        return f"disk://{tmp_path}/store"
    return "memory" if request.param == "memory" else request.getfixturevalue("redis_server").url
