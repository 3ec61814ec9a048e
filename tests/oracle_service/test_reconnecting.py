"""The client connects anew after any exception, and not only after those of the network."""

import pytest

from oracle_service import client as client_module
from oracle_service import wire
from tests.support.http import until
from tests.support.rig import ask, connected, scripted_oracle


@pytest.mark.parametrize("failing", ["encode", "decode_replies"])
@pytest.mark.parametrize("error", [MemoryError, RuntimeError])
async def test_an_unforeseen_error_costs_one_connection(monkeypatch, failing, error):
    def fail_once(*arguments):
        monkeypatch.setattr(wire, failing, working)
        raise error

    working = getattr(wire, failing)
    monkeypatch.setattr(client_module, "RECONNECT_AFTER", 0.01)
    async with scripted_oracle() as oracle, connected(oracle.url) as client:
        monkeypatch.setattr(wire, failing, fail_once)
        assert (await ask(client, [1]), client.calls.outcomes["error"]) == ((), 1)
        await until(lambda: client.available)
        assert list(await ask(client, [1])) == [1.0]
