import base64
import json
import re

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


@pytest.mark.parametrize(
    "query", ["", "all=false", "url=", "prefix=", "url=a", "url=/a&all=true", "url=http://[x"]
)
async def test_an_unclear_purge_removes_nothing(rig, query):
    await rig.get("/a")
    assert (await rig.purge(query)).status == 400
    assert rig.proxy.index.entries


async def test_a_web_page_cannot_purge(rig):
    await rig.get()
    for headers in (
        {"Origin": "http://evil.test"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-origin"},
    ):
        assert (await rig.purge("all=true", headers)).status == 403
    assert (await get(rig.admin_port, "/purge?all=true")).status == 405
    assert rig.proxy.index.entries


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
