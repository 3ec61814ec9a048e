"""What `advise` says where lifetimes end, against the proxy that it models."""

import asyncio
import html
import json
import random
import tomllib

import pytest

from proxy.reporting import log_lines
from tests.support.http import reply, request, until
from tests.support.processes import cli, cli_json

LINE = '::1 - - [09/Jun/2026:{:02}:{:02}:00 +0000] "GET /{} HTTP/1.1" 200 5\n'


@pytest.fixture
def advised(tmp_path):
    """On a page that is asked for in these minutes, with these defaults."""

    def advised(minutes, defaults, *options, run=cli_json):
        (tmp_path / "log").write_text("".join(LINE.format(*divmod(m, 60), "a") for m in minutes))
        (tmp_path / "site.toml").write_text(f"[defaults]\n{defaults}")
        return run("advise", "log", "--config", "site.toml", *options, cwd=tmp_path)

    return advised


MINUTES = [0, 1, 8, 16, 24, 32, 200]


def test_expiry_is_named_first_with_the_waits_that_a_window_saves(advised, tmp_path):
    advice = advised(MINUTES, 'ttl = "5m"', "--html", "page.html")
    (found,) = advice["findings"]
    assert (advice["expiry_share"], advice["waits"]) == (5 / 6, 6)
    assert (found["saved_waits"], found["gain"], found["safe"]) == (4, 0, False)
    assert tomllib.loads(found["lines"]) == {"defaults": {"stale_while_revalidate": "10m"}}
    assert "0 with 1m, 4 with 10m, 4 with 1h, 5 with 24h" in found["what"]
    assert "must-revalidate" in str(advice["caveats"])
    assert "old copy, up to 10m" in found["risk"]
    text = advised(MINUTES, 'ttl = "5m"', run=cli).stdout
    assert text.startswith("Expiry causes 83% of the misses.")
    for output in (text, html.unescape((tmp_path / "page.html").read_text())):
        assert output.index("Expiry causes") < output.index("Of 7 GETs")
        assert ("4 fewer waits" in output, found["lines"] in output) == (True, True)


def test_a_window_that_is_set_counts_and_is_not_proposed_again(advised):
    advice = advised(MINUTES, 'ttl = "5m"\nstale_while_revalidate = "24h"')
    assert (advice["misses"], advice["waits"]) == ({"stale": 5, "first-sight": 1}, 1)
    assert advice["findings"] == []


def test_without_expiry_nothing_is_said_of_it(advised):
    said = advised(MINUTES, 'ttl = "9h"', run=cli).stdout
    assert (said.startswith("Of 7 GETs"), "stale_while_revalidate" in said) == (True, False)


def test_answers_that_must_be_revalidated_save_no_wait(tmp_path):
    fields = {"method": "GET", "uri": "/a", "status": 200, "size": 5}
    fields["sent_http_cache_control"] = "max-age=5, must-revalidate"
    lines = (json.dumps(fields | {"ts": 1e9 + 9 * n}) + "\n" for n in range(5))
    (tmp_path / "log").write_text("".join(lines))
    advice = cli_json("advise", tmp_path / "log")
    assert (advice["expiry_share"], advice["findings"]) == (0.8, [])
    assert "stale_while_revalidate" in advice["withheld"][0]


async def test_the_proxy_saves_the_waits_that_were_promised(
    configured, origin, clock, tmp_path, monkeypatch
):
    async def stale_answers(lines):
        rig = await configured(f'access_log = "log"\naccess_log_format = "json"\n{lines}')
        rng, count, client = random.Random(1), 0, await rig.connect()
        for _ in range(150):
            clock.advance(7)
            target, fetched = (
                f"/{rng.randrange(12)}",
                len(origin.seen),
            )
            got = await client.send(request(target)).response()
            if "ttl=-" in got["Cache-Status"]:
                count += 1
                await until(lambda n=fetched: len(origin.seen) > n)
                await until(lambda: not rig.proxy.catalog.tickets.open)
        await rig.stop()
        return count

    origin.answer = lambda _: reply(b"x", {}, 200, "max-age=30")
    monkeypatch.setattr(log_lines, "time", type("", (), vars(log_lines.time) | {"time": clock}))
    assert await stale_answers("") == 0
    (found,) = (await asyncio.to_thread(cli_json, "advise", tmp_path / "log"))["findings"]
    assert await stale_answers(found["lines"]) == found["saved_waits"] > 20
