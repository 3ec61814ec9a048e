"""Nobody gets another's page: the starter file, credentials, and what forbids sharing."""

import asyncio
import random

import pytest
from msgspec.structs import replace

from parsicache.config.starters import starter_text
from proxy.rules.fields import format_date
from tests.support.http import reply
from tests.support.processes import cli

STARTER = starter_text("site", ["http://origin.test"]).replace("http://origin.test", "{origin}")
SHAPING = ("Cookie", "Authorization", "X-API-Key", "x_auth_token", "Private-Token", "X-Tenant")
CONTROLS = (
    *("s-maxage=31536000", "public, max-age=600", "max-age=600, must-revalidate", None),
    *(
        "public, max-age=600, immutable",
        "public, max-age=0",
        "max-age=1, stale-while-revalidate=99",
    ),
)
LONG_AGO = format_date(1_900_000_000).decode()


def was_hit(response):
    return response.cache.startswith("hit")


def random_visitor(rng):
    fields = {name: f"{rng.choice('ab')}=1" for name in SHAPING if rng.random() < 0.15}
    harmless = f"_ga={rng.random()}" if rng.random() < 0.5 else None
    cookies = "; ".join(filter(None, (harmless, fields.get("Cookie"))))
    return fields, fields | ({"Cookie": cookies} if cookies else {})


@pytest.mark.parametrize("seed", range(6))
async def test_every_visitor_gets_the_page_that_the_origin_would_give(configured, seed):
    rng = random.Random(seed)
    rig = await configured(
        STARTER.replace('# credential_headers = ["X-Key"]', 'credential_headers = ["X-Tenant"]')
    )

    def page_for(target, fields):
        lower = {name.lower(): value for name, value in fields.items()}
        return repr((target, [lower.get(name.lower()) for name in SHAPING])).encode()

    def answer(request):
        number = int(request.target[1:])
        kind = ("text/html", "application/json", "text/csv")[number % 3]
        fields = {"Content-Type": kind, "ETag": '"one for all"', "Last-Modified": LONG_AGO}
        control = CONTROLS[number % len(CONTROLS)]
        if request["If-None-Match"]:
            return reply(b"", fields, 304, control)
        return reply(page_for(request.target, dict(request.lines)), fields, cache=control)

    async def visit():
        (shaping, sent), target = random_visitor(rng), f"/{rng.randrange(14)}"
        response = await rig.get(target, sent)
        assert response.body == page_for(target, shaping)
        return was_hit(response)

    rig.origin.answer, hits = answer, 0
    for _ in range(25):
        hits += sum(await asyncio.gather(*(visit() for _ in range(8))))
        rig.clock.advance(rng.choice([0, 0, 2, 700]))
    assert hits > 10


@pytest.mark.parametrize("personal", [{"Cookie": "token=a"}, {"X-API-Key": "a"}], ids=str)
@pytest.mark.parametrize(
    ("kind", "control", "reaches_them", "may_come_from_them"),
    [
        ("text/css", "max-age=60", True, False),
        ("image/png", None, True, False),
        ("text/javascript", "public, max-age=60, immutable", True, True),
        ("application/zip", "public, max-age=60, immutable", True, True),
        ("application/zip", "public, max-age=60", False, False),
        ("text/html", "public, max-age=60, immutable", False, False),
        ("audio/x-mpegurl", "max-age=60", False, False),
    ],
)
async def test_static_files_reach_everybody(
    configured, personal, kind, control, reaches_them, may_come_from_them
):
    rig, fields = await configured(STARTER), {"Content-Type": kind, "Last-Modified": LONG_AGO}
    rig.origin.answer = lambda _: reply(b"file", fields, cache=control)
    await rig.get("/file", personal)
    assert was_hit(await rig.get("/file")) == may_come_from_them
    assert was_hit(await rig.get("/file", personal)) == reaches_them
    assert was_hit(await rig.get("/file"))


@pytest.mark.parametrize(
    ("text", "is_cached"), [("", False), ('[defaults]\nkey_headers = ["X-API-Key"]', True)]
)
async def test_an_api_key_is_a_credential_unless_it_is_in_the_key(configured, text, is_cached):
    rig = await configured(text)
    rig.origin.answer = lambda request: reply(request["X-API-Key"] or "none")
    await rig.get("/", {"X-API-Key": "ann"})
    assert was_hit(await rig.get("/", {"X-API-Key": "ann"})) == is_cached
    assert (await rig.get("/")).body == b"none"


async def test_pages_from_before_the_rule_are_not_served_under_it(configured):
    rig = await configured(STARTER.replace("personal_by_default = true", ""))
    rig.origin.answer = lambda r: reply(r["Authorization"] or "all", cache="s-maxage=60")
    await rig.get("/", {"Authorization": "ann"})
    rig.reload(STARTER)
    assert (await rig.get("/")).body == b"all"


@pytest.mark.parametrize(
    ("value", "is_stored"), [("max-age=9, No-Store", False), ("max-age=9", True)]
)
async def test_surrogate_control_may_forbid_storing(rig, value, is_stored):
    rig.origin.answer = lambda _: reply(headers={"Surrogate-Control": value})
    for target in ("/first", "/on-a-kept-connection"):
        await rig.get(target)
        assert was_hit(await rig.get(target)) == is_stored


@pytest.mark.parametrize(
    ("target", "kind"),
    [("/a", "application/dash+xml"), ("/b", "audio/mpegurl"), ("/c.m3u8", "text/plain")],
)
async def test_a_playlist_gets_no_long_guess(configured, target, kind):
    rig, fields = await configured(STARTER), {"Content-Type": kind, "Last-Modified": LONG_AGO}
    rig.origin.answer = lambda _: reply(headers=fields, cache=None)
    await rig.get(target)
    rig.clock.advance(2)
    assert not was_hit(await rig.get(target))


@pytest.mark.parametrize(
    ("control", "stands_in"),
    [("public, max-age=0", True), ("max-age=0", False), ("public, no-cache", False)],
)
async def test_stale_if_error_covers_a_public_page_with_no_lifetime(configured, control, stands_in):
    rig = await configured(STARTER)
    rig.origin.answer = lambda _: reply(headers={"ETag": '"a"'}, cache=control)
    await rig.get("/")
    rig.clock.advance(60)
    rig.origin.answer = lambda _: reply(status=503, cache=None)
    assert (await rig.get("/")).status == (200 if stands_in else 503)


@pytest.mark.parametrize("wants", [{}, {"Cache-Control": "max-stale"}], ids=str)
async def test_check_access_asks_the_origin_even_if_the_entry_seems_fresh(configured, wants):
    rig = await configured("[defaults]\ncheck_access = true")
    rig.origin.answer = lambda _: reply(headers={"ETag": '"a"'})
    await rig.get("/", {"Authorization": "ann"})
    rig.origin.answer = lambda _: reply(status=401, cache=None)
    (entry,) = rig.proxy.catalog.table.entries.values()
    entry.freshness = replace(entry.freshness, born=rig.clock() - 1, expires=rig.clock() + 60)
    assert (await rig.get("/", wants)).status == 401


@pytest.mark.parametrize("is_old", [True, False])
def test_the_owner_of_an_old_starter_file_is_told_what_to_add(tmp_path, is_old):
    text = STARTER.replace("{origin}", "http://127.0.0.1:9")
    old = text.replace("personal_by_default = true", 'bypass_cookies = ["*UserID", "sess*"]')
    (file := tmp_path / "site.toml").write_text(old if is_old else text)
    done = cli("config", "check", file)
    assert (done.returncode, "personal_by_default = true" in done.stderr) == (0, is_old)
