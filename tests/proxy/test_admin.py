import base64
import json
import re
from urllib.parse import quote

import pytest

from tests.support.http import get

TARGETS = ["/a", "/a?x=1&y=2", "/a/b%20c", "/caf%C3%A9", "/b"]


@pytest.mark.parametrize("preserve_host", [False, True])
@pytest.mark.parametrize(
    ("query", "purged"),
    [
        ("url=/a", ["/a"]),
        ("url=/a?x=1&y=2", ["/a?x=1&y=2"]),
        ("url=%2Fa%3Fx%3D1%26y%3D2", ["/a?x=1&y=2"]),
        ("url=/a/b%20c", ["/a/b%20c"]),
        ("url=%2Fa%2Fb%2520c", ["/a/b%20c"]),
        ("url=http://site.test/caf%c3%a9", ["/caf%C3%A9"]),
        ("prefix=/a", TARGETS[:3]),
        ("all=true", TARGETS),
        ("url=/absent", []),
    ],
    ids=str,
)
async def test_purge(start, preserve_host, query, purged):
    rig = await start(preserve_host=preserve_host)
    for target in TARGETS:
        await rig.get(target)
    assert json.loads((await rig.purge(query)).body) == {"purged": len(purged), "confirmed": True}
    assert [target for target in TARGETS if (await rig.get(target)).cache != "hit"] == purged


@pytest.mark.parametrize("preserve_host", [False, True])
@pytest.mark.parametrize(
    ("cached", "named"),
    [
        (["/caf%C3%A9", "/caf%c3%a9", "/caf\xc3\xa9", "/%63af%C3%A9"], "/café"),
        (["/a/b", "/a/./b", "/a/x/../b", "/a/%2E/b", "/a/b#top"], "HTTP://Site.test:80/a/b"),
        (["/s?q=a+b", "/s?q=a%20b", "/s?q=%61+b"], "/s?q=a b"),
        (["/wiki/A:(b)", "/wiki/A%3A%28b%29"], "/wiki/A%3a(b)"),
        (["/?x=1"], "http://site.test?x=1"),
        (["/go?a=1&url=/b&all=true"], "/go?a=1&url=/b&all=true"),
        (["/100%", "/100%25"], "/100%"),
        (["/" + "{" * 16_000], "/" + "{" * 16_000),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
@pytest.mark.parametrize("how", ["url", "prefix", "POST"])
async def test_every_equivalent_spelling_is_purged(start, preserve_host, cached, named, how):
    rig, others = await start(preserve_host=preserve_host), ["/a%2Fb", "/s?q=a%2Bb"]
    for target in cached + others:
        await rig.get(target)
    if how == "POST":
        await rig.get(cached[-1], {"Host": "Site.test:80"}, "POST")
    else:
        assert (await rig.purge(f"{how}={quote(named, safe='')}")).status == 200
    left = {entry.url.split()[0].decode() for entry in rig.proxy.catalog.table.entries.values()}
    assert left == set(others)


async def test_a_prefix_may_end_in_a_dot(rig):
    for target in ("/.well-known/a", "/b"):
        await rig.get(target)
    assert json.loads((await rig.purge("prefix=/.")).body)["purged"] == 1


@pytest.mark.parametrize("query", ["url=/7", "prefix=/7"])
async def test_a_purge_looks_only_at_what_it_covers(start, monkeypatch, query):
    rig, looked_at = await start(preserve_host=True), []
    for number in range(60):
        await rig.get(f"/{number}")
    of_url = rig.proxy.catalog.table.of_url
    monkeypatch.setattr(
        rig.proxy.catalog.table, "of_url", lambda url: looked_at.append(url) or of_url(url)
    )
    await rig.purge(query)
    assert looked_at == [b"/7 site.test"]


@pytest.mark.parametrize(
    "query", ["", "all=false", "url=", "prefix=", "url=a", "url=/a&all=true", "url=http://[x"]
)
async def test_an_unclear_purge_removes_nothing(rig, query):
    await rig.get("/a")
    assert (await rig.purge(query)).status == 400
    assert rig.proxy.catalog.table.entries


async def test_a_web_page_cannot_purge(rig):
    await rig.get()
    for headers in (
        {"Origin": "http://evil.test"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-origin"},
    ):
        assert (await rig.purge("all=true", headers)).status == 403
    assert (await get(rig.admin_port, "/purge?all=true")).status == 405
    assert rig.proxy.catalog.table.entries


async def test_a_token_guards_all_but_the_health_check(start):
    rig = await start(admin_token="secret")
    basic = "Basic " + base64.b64encode(b"anyone:secret").decode()
    for offered, status in (
        (None, 401),
        ("Bearer wrong", 401),
        ("Basic !\xe9", 401),
        ("Bearer secret", 200),
        (basic, 200),
    ):
        headers = {"Authorization": offered}
        assert (await rig.purge("all=true", headers)).status == status
        for path in ("/metrics", "/stats"):
            assert (await get(rig.admin_port, path, headers)).status == status
    assert (await get(rig.admin_port, "/healthz")).status == 200


async def test_the_access_log_is_combined_format_and_cannot_be_forged(start, tmp_path):
    rig = await start(access_log=str(path := tmp_path / "access.log"))
    for _ in range(2):
        await rig.get('/a"b', {"User-Agent": 'x" 200 \xe9\\', "Referer": "http://site.test/"})
    await rig.stop()
    line = r'127\.0\.0\.1 - - \[\d\d/\w{3}/\d{4}(:\d\d){3} \+0000\] "GET /a\\x22b HTTP/1\.1" 200 4 '
    line += r'"http://site\.test/" "x\\x22 200 \\xE9\\x5C"\n'
    assert re.fullmatch(f"({line}){{2}}", path.read_text())
