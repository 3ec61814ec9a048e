import contextlib
import ssl

import pytest
import trustme

from tests.support.http import Origin
from tests.support.rig import Clock, running_oracle, start_from_file, start_rig


@pytest.fixture
async def origin():
    started = await Origin().start()
    yield started
    started.stop()


@pytest.fixture
async def secure_origin(tmp_path):
    """`tls` is its server's context, and `ca` the file to trust."""
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("localhost").configure_cert(context)
    started = await Origin().start(context)
    started.tls, started.ca = context, str(tmp_path / "origin-ca.pem")
    authority.cert_pem.write_to_path(started.ca)
    yield started
    started.stop()


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
async def start(origin, clock, caplog):
    """Starts a proxy with the given settings. None may log an error."""
    async with running_oracle() as own, contextlib.AsyncExitStack() as stack:

        async def start(oracle=own.url, **settings):
            site = {"origin": settings.pop("origin_url")} if "origin_url" in settings else {}
            return await start_rig(stack, origin, clock, oracle, settings | site)

        yield start
        origin.stop()
    assert not [r for r in caplog.get_records("call") if r.levelname == "ERROR"]


@pytest.fixture
async def configured(origin, clock, tmp_path, caplog):
    """Starts a proxy from a file's text and flags. With no `[origins` in it, `origin` serves."""
    async with running_oracle() as oracle, contextlib.AsyncExitStack() as stack:

        async def configured(text="", *flags):
            if "[origins" not in text and "{origin}" not in text and "--origin" not in flags:
                flags += ("--origin", f"http://127.0.0.1:{origin.port}")
            path = tmp_path / "site.toml"
            return await start_from_file(stack, origin, clock, oracle.url, path, text, *flags)

        yield configured
        origin.stop()
    assert not [record for record in caplog.get_records("call") if record.exc_info]


@pytest.fixture
async def rig(start):
    return await start()


@pytest.fixture
async def each_store(store_url, start):
    return await start(store=store_url)
