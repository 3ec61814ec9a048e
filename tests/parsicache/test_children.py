"""A child is started again whatever went wrong, and leaves nothing behind."""

import asyncio
import contextlib
import os
import resource
import signal
import sys
from pathlib import Path

import pytest
import uvloop

from parsicache import children
from parsicache.children import Child
from policies.errors import InputError
from tests.support.http import until
from tests.support.processes import alive

SERVE = "echo http://127.0.0.1:1; exec cat"
LONG_LINE = "head -c 300000 /dev/zero; echo"


@pytest.fixture(autouse=True)
def no_delay(monkeypatch):
    monkeypatch.setattr(children, "RESTART_DELAY", 0.01)


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Has the nth child run the nth shell command, or else serve. Returns a list of their ids."""

    def script(*commands):
        program, started = tmp_path / "python", tmp_path / "started"
        cases = "".join(f"{n}) {command};; " for n, command in enumerate(commands, 1))
        program.write_text(
            f"#!/bin/sh\necho $$ >>{started}\n"
            f"case $(grep -c . {started}) in {cases} *) {SERVE};; esac"
        )
        program.chmod(0o700)
        monkeypatch.setattr(sys, "executable", str(program))
        return lambda: list(map(int, started.read_text().split()))

    return script


@contextlib.asynccontextmanager
async def kept_alive(**settings):
    async with Child("oracle", settings) as child:
        keeper = asyncio.create_task(child.keep_alive())
        yield child
        assert not keeper.done()
        keeper.cancel()


async def killed_and_back(child):
    urls = child.urls
    os.kill(child._process.pid, signal.SIGKILL)
    await until(lambda: child.urls is not urls)


def open_files():
    return len(os.listdir("/proc/self/fd"))


@pytest.mark.parametrize(
    "failure",
    ["exit 3", LONG_LINE, "exec tail -f /dev/null", "exec tail -f /dev/null >&- 2>&-"],
    ids=["exits", "long line", "hangs", "hangs without output"],
)
def test_a_start_that_fails_is_repeated_and_leaves_nothing(script, monkeypatch, caplog, failure):
    async def scenario():
        async with kept_alive() as child:
            await killed_and_back(child)
            before = open_files()
            await killed_and_back(child)
            await until(lambda: open_files() <= before)
            assert list(map(alive, started())) == [False] * 4 + [True]

    monkeypatch.setattr(children, "RESTART_TIMEOUT", 0.5)
    monkeypatch.setattr(children, "STOP_TIMEOUT", 0.2)
    started = script(SERVE, SERVE, failure, failure)
    uvloop.run(scenario())
    assert not any(map(alive, started()))
    assert caplog.text.count("trying again") == 1


@pytest.mark.parametrize("spare", [0, 1, 3, 5, 7])
def test_it_comes_back_after_a_lack_of_descriptors(script, caplog, spare):
    async def scenario():
        async with kept_alive() as child:
            await killed_and_back(child)
            before, urls, limits = open_files(), child.urls, resource.getrlimit(kind)
            resource.setrlimit(kind, (256, limits[1]))
            with contextlib.ExitStack() as taken:
                taken.callback(resource.setrlimit, kind, limits)
                files = []
                with contextlib.suppress(OSError):
                    while True:
                        files.append(taken.enter_context(Path(os.devnull).open()))
                for file in files[:spare]:
                    file.close()
                child._process.kill()
                await until(lambda: "Too many open files" in caplog.text or child.urls is not urls)
            await until(lambda: child.urls is not urls)
            await until(lambda: open_files() <= before)

    kind = resource.RLIMIT_NOFILE
    script()
    uvloop.run(scenario())


async def test_long_lines_and_a_log_that_cannot_be_written_block_no_child(script, monkeypatch):
    script(f"{LONG_LINE}; ({LONG_LINE}; seq 100000) >&2; {SERVE}")
    with Path("/dev/full").open("wb", buffering=0) as full:
        monkeypatch.setattr(sys.stderr, "write", lambda line: full.write(line.encode()))
        async with asyncio.timeout(20), kept_alive() as child:
            await killed_and_back(child)
        monkeypatch.undo()


async def test_a_first_start_that_fails_is_one_message(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with pytest.raises(InputError, match="cannot start the oracle: No such file"):
        await Child("oracle", {}).__aenter__()


async def test_a_model_that_has_become_unreadable_is_left_alone(tmp_path, caplog):
    state = tmp_path / "model"
    async with kept_alive(listen="127.0.0.1:0", predictor="learned", state=state) as child:
        state.write_bytes(b"damaged")
        await killed_and_back(child)
    assert state.read_bytes() == b"damaged"
    assert "without its saved model" in caplog.text
