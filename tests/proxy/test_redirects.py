"""Where a redirect leads the visitor, and the redirects that the proxy follows itself."""

import pytest

from proxy.rules.locations import public_location
from proxy.rules.sites import Site
from tests.support.http import Origin, reply


@pytest.mark.parametrize(
    ("origin", "host", "location", "shown"),
    [
        ("http://10.0.0.1:8000", "site.test", "http://10.0.0.1:8000/a?b", "/a?b"),
        ("http://10.0.0.1:8000", "site.test", "https://SITE.test:8000/a", "/a"),
        ("http://10.0.0.1:8000", "site.test:8080", "//site.test:8000?a", "/?a"),
        ("http://127.0.0.1:8000", "", "http://localhost:8000", "/"),
        ("http://app/base", "", "http://app/base?a", "/?a"),
        ("http://app/base", "", "http://app/basement", "/basement"),
        ("http://app/base", "", "relative", None),
        ("http://app", "site.test", "http://app:80/a", "/a"),
        ("http://10.0.0.1:8000", "site.test:8000", "https://site.test:8000/a", None),
        ("http://10.0.0.1:8000", "site.test", "https://site.test/a", None),
        ("http://10.0.0.1:8000", "site.test", "http://other.test:8000/a", None),
        ("http://10.0.0.1:8000", "site.test", "http://10.0.0.1:8000@other.test/", None),
        ("https://www.site.test", "site.test", "https://www.site.test/", None),
        ("http://site.test", "", "https://site.test/", None),
    ],
)
def test_a_location_never_names_the_origins_own_address_or_port(origin, host, location, shown):
    public = public_location(location.encode(), Site.of_url(origin), host.encode(), bool(host))
    assert public.decode() == (shown or location)


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("/offer/?page=2#top", "/offer/?page=2&utm_a={}#top"),
        ("https://www.site.test/new", "https://www.site.test/new?utm_a={}"),
        ("https://moved.test/offer", "https://moved.test/offer?utm_a={}"),
        ("/new?utm_a=ours", "/new?utm_a=ours"),
        ("https://other.test/login", "https://other.test/login"),
    ],
)
async def test_a_redirect_has_the_visitors_own_dropped_parameters(configured, location, shown):
    rig = await configured('[defaults]\nignore_query = ["utm_*"]')
    rig.origin.answer = lambda request: reply("", {"Location": location}, 301)
    for visitor in ("one", "two"):
        assert (await rig.get(f"/offer?page=2&utm_a={visitor}"))["Location"] == shown.format(
            visitor
        )
    assert (await rig.get("/offer?page=2"))["Location"] == location
    assert len(rig.origin.seen) == 1


@pytest.fixture
async def files():
    started = await Origin().start()
    started.url = f"http://127.0.0.1:{started.port}"
    started.answer = lambda request: reply("file", {"ETag": '"1"'}, cache="public, max-age=600")
    yield started
    started.stop()


def following(files, more=""):
    return f'[defaults]\nfollow_redirects = ["127.0.0.1:{files.port}"]\n{more}'


def redirect(location, cache=None, **fields):
    return lambda request: reply("", {"Location": location} | fields, 307, cache)


async def test_the_result_is_cached_under_the_first_url_and_gets_no_secrets(configured, files):
    rig = await configured(following(files, 'request_headers = { X-Token = "ours" }'))
    rig.origin.answer = redirect(f"{files.url}/a%2Fb?sig=1", "max-age=60")
    files.answer = lambda request: reply("file", {"Set-Cookie": "theirs=1"})
    first, second = await rig.get("/a", {"X-Password": "1", "Accept": "a/b"}), await rig.get("/a")
    assert (first.text, first["Set-Cookie"], second.cache) == ("file", None, "hit")
    await rig.get("/b", {"Authorization": "ann", "Cookie": "a=1"})
    assert [each.target for each in files.seen] == ["/a%2Fb?sig=1"] * 2
    assert {name for each in files.seen for name, _ in each.lines} == {"Host", "Accept", "Via"}


@pytest.mark.parametrize(
    "location",
    ["http://127.0.0.1:{other}/", "http://a@127.0.0.1:{port}/", "ftp://127.0.0.1:{port}/", "/own"],
)
async def test_any_other_redirect_goes_to_the_client(configured, files, location):
    rig = await configured(following(files))
    location = location.format(port=files.port, other=rig.admin_port)
    rig.origin.answer = redirect(location)
    assert ((await rig.get())["Location"], files.seen) == (location, [])


async def test_five_are_followed_and_none_for_a_post(configured, files):
    rig = await configured(following(files))
    rig.origin.answer = redirect(f"{files.url}/1")
    files.answer = lambda request: redirect(str(int(request.target[1:]) + 1))(request)
    assert (await rig.get("/", method="POST"))["Location"] == f"{files.url}/1"
    assert (await rig.get())["Location"] == f"{files.url}/6"
    assert len(files.seen) == 5


async def test_the_origin_itself_keeps_the_credentials(configured, origin):
    rig = await configured(following(origin))
    origin.answer = lambda r: reply(r["Authorization"]) if r.target == "/b" else redirect("/b")(r)
    assert (await rig.get("/a", {"Authorization": "ann"})).text == "ann"


@pytest.mark.parametrize(
    ("asked", "cache"),
    [
        ({"Authorization": "ann"}, None),
        ({"Cookie": "a=1"}, None),
        ({}, "private"),
        ({}, "max-age=0"),
    ],
)
async def test_a_redirect_for_one_visitor_opens_the_file_to_no_other(
    configured, files, asked, cache
):
    rig = await configured(following(files, 'stale_if_error = "1h"'))
    rig.origin.answer = redirect(files.url, cache)
    assert (await rig.get("/", asked)).text == "file"
    rig.origin.answer = lambda request: reply("refused", status=403, cache=None)
    assert (await rig.get()).status == 403


async def test_the_redirects_vary_and_shorter_lifetime_hold_for_the_result(configured, files):
    rig = await configured(following(files))
    rig.origin.answer = redirect(files.url, "max-age=60", Vary="Accept")
    results = [(await rig.get("/", {"Accept": kind})).cache for kind in ("a/a", "b/b", "a/a")]
    assert results == ["fwd=uri-miss; stored", "fwd=vary-miss; stored", "hit"]
    rig.clock.advance(61)
    assert (await rig.get("/", {"Accept": "a/a"})).cache.startswith("fwd=stale")


async def test_under_check_access_the_last_host_confirms_what_the_origin_allows(configured, files):
    rig = await configured(following(files, "check_access = true"))
    allow = redirect(files.url, "private")
    rig.origin.answer = lambda r: allow(r) if r["Authorization"] else reply("no", status=401)
    files.answer = lambda r: reply("file", {"ETag": '"1"'}, 304 if r["If-None-Match"] else 200)
    await rig.get("/", {"Authorization": "ann"})
    second = await rig.get("/", {"Authorization": "bob"})
    assert (second.text, second.cache) == ("file", "fwd=stale; fwd-status=304; stored")
    assert (await rig.get()).status == 401


async def test_a_host_with_tls_is_verified_and_one_that_fails_gives_502(configured, secure_origin):
    port = secure_origin.port
    text = f'[defaults]\nfollow_redirects = ["localhost:{port}", "127.0.0.1:{port}"]'
    rig = await configured(text, "--origin-ca", secure_origin.ca)
    rig.origin.answer = lambda request: redirect(f"https:/{request.target}:{port}/")(request)
    assert (await rig.get("/localhost")).text == "body"
    assert (await rig.get("/127.0.0.1")).cache.endswith("detail=origin-tls")


@pytest.mark.parametrize("more", ["", "check_access = true"])
async def test_a_304_from_another_file_confirms_nothing(configured, files, clock, more):
    rig, dated = await configured(following(files, more)), {"Last-Modified": clock.date(-100)}
    files.answer = lambda r: reply(r.target, dated, 304 if r["If-Modified-Since"] else 200)
    for target, cache in (("/secret?1", "uri-miss"), ("/secret?2", "304"), ("/login", "stale")):
        rig.origin.answer = redirect(files.url + target, "no-store")
        answer = await rig.get()
        assert answer.text == target.replace("2", "1") and answer.cache.endswith(f"{cache}; stored")


@pytest.mark.parametrize("own", [{"Authorization": "ann"}, {"Cookie": "user=ann"}])
async def test_a_user_does_not_get_the_result_of_a_strangers_redirect(configured, files, own):
    rig = await configured(following(files, 'ttl = "1m"'))
    files.answer = lambda request: reply(request.target, cache="public, max-age=600")
    full, anonymous = redirect(f"{files.url}/full"), redirect(f"{files.url}/in")
    rig.origin.answer = lambda r: (full if r[next(iter(own))] else anonymous)(r)
    assert [(await rig.get("/", each)).text for each in ({}, own, {})] == ["/in", "/full", "/in"]
    assert len(files.seen) == 2


@pytest.mark.parametrize(("cache", "age"), [(None, None), ("max-age=3600", 3595)])
async def test_the_result_expires_with_whichever_has_less_time_left(configured, files, cache, age):
    rig = await configured(following(files, 'ttl = "1h"'))
    rig.origin.answer = redirect(files.url, "max-age=600", Age=None if age else 595)
    files.answer = lambda request: reply("file", {"Age": age}, cache=cache)
    await rig.get()
    assert (await rig.get()).cache == "hit"
    rig.clock.advance(6)
    assert (await rig.get()).cache != "hit"
