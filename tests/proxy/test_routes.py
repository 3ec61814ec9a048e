"""Routes: what they match, what they drop, and the lifetimes that they give."""

import gzip
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from policies.errors import InputError
from proxy.rules.shaping import shaped_encoding
from tests.support.http import Origin, reply, request
from tests.support.processes import cli

ADMIN = '[[routes]]\npath = "/admin/*"\ncache = false\n'


async def twice(rig, *arguments, **options):
    return [(await rig.get(*arguments, **options)).cache for _ in range(2)][1]


@pytest.mark.parametrize(
    "target",
    [
        *("/admin/", "/admin/a/b?c", "/x/../admin/", "/%61dmin/", "//admin/", "/./admin/x"),
        *("/x/%2e%2e/admin/", "/x/..%2Fadmin/", "/admin%2Fx", "/admin;v=1/x", "/x/..;/admin/"),
        *("/admin\\x", "/admin/../x", "/x//../admin/", "/../admin/", "/a%2Fb/../admin/"),
    ],
)
async def test_no_spelling_of_a_path_slips_past_a_route(configured, origin, target):
    rig = await configured(ADMIN)
    assert await twice(rig, target) == "fwd=bypass; detail=route"
    assert origin.seen[0].target == target
    assert await twice(rig, "/administration?/admin/") == "hit"


async def test_routes_to_different_origins_or_with_other_fields_share_nothing(configured, origin):
    other = await Origin().start()
    other.answer = lambda request: reply("other")
    origin.answer = lambda request: reply(request["X-Tenant"] or "main")
    rig = await configured(f"""
        origin = "{{origin}}"
        [origins.other]
        servers = "http://127.0.0.1:{other.port}"
        [[routes]]
        host = ["*.example.com", "example.com"]
        origin = "other"
        [[routes]]
        host = "tenant.test"
        request_headers = {{ X-Tenant = "tenant" }}
    """)
    hosts = {"a.example.com": "other", "EXAMPLE.com.:8080": "other", "tenant.test": "tenant"}
    for _ in range(2):
        for host, body in (hosts | {"example.com.test": "main"}).items():
            assert (await rig.get("/", {"Host": host})).text == body
    assert (len(origin.seen), len(other.seen)) == (2, 1)
    other.stop()


async def test_with_no_default_origin_an_unmatched_request_gets_404(configured):
    origins = '[origins.a]\nservers = "{origin}"\n[origins.b]\nservers = "{origin}"\n'
    rig = await configured(origins + '[[routes]]\npath = "/a"\norigin = "a"\n')
    assert [(await rig.get(target)).status for target in ("/a", "/b")] == [200, 404]


@pytest.mark.parametrize(
    ("rules", "sent", "seen"),
    [
        ('ignore_query = ["utm_*"]', "/a?utm_x=1&b=2&%75tm_y", "/a?b=2"),
        ('ignore_query = ["utm_*"]', "/a?utm_x=1", "/a"),
        ('ignore_query = "ids[]"', "/a?ids%5B%5D=1&ids=2", "/a?ids=2"),
        ('keep_query = ["id"]', "/a?x=1&id=%20&ID=3", "/a?id=%20"),
        ("keep_query = []", "/a?x=1", "/a"),
        ("sort_query = true", "/a?b=2&a=9&%61=1&a=5", "/a?a=9&%61=1&a=5&b=2"),
    ],
)
async def test_queries(configured, origin, rules, sent, seen):
    rig = await configured(f"[defaults]\n{rules}")
    await rig.get(sent)
    assert (origin.seen[0].target, (await rig.get(seen)).cache) == (seen, "hit")
    await rig.get(sent, method="POST")
    assert origin.seen[1].target == sent
    assert (await rig.get(seen)).cache != "hit"


async def test_cookies(configured, origin):
    rig = await configured("""
        [defaults]
        ignore_cookies = ["_ga*"]
        bypass_cookies = ["*session"]
        [[routes]]
        path = "/kept"
        keep_cookies = ["_ga"]
    """)
    for target, sent, seen in [
        ("/1", "_ga=1; _gat=2", None),
        ("/2", "_ga=1;lang=de; _gat", "lang=de"),
        ("/kept", "_ga=1; lang=de", "_ga=1"),
    ]:
        await rig.get(target, {"Cookie": sent})
        assert origin.seen[-1]["Cookie"] == seen
    for cookie in ("_ga=1; my_session=a", "MY_SESSION=a", "a=1, session=a", "%73ession=a"):
        assert await twice(rig, "/1", {"Cookie": cookie}) == "fwd=bypass; detail=bypass-cookie"
        assert origin.seen[-1]["Cookie"] == cookie


async def test_two_requests_with_one_key_reach_the_origin_alike(configured, origin):
    """The first of a pair is purged before the second is sent again, so the origin sees both."""
    origin.answer = lambda request: reply(headers={"Vary": "Cookie, Accept-Encoding, X-Role"})
    rig = await configured("""
        [defaults]
        ignore_query = ["utm_*"]
        sort_query = true
        ignore_cookies = ["_ga*"]
        ignore_reload = true
        request_headers = { X-Role = "guest" }
        [[routes]]
        path = "/kept"
        keep_query = ["a"]
        keep_cookies = ["lang"]
    """)
    rng = random.Random(1)
    parameters = ["utm_a=1", "utm_b=;a=2", "%75tm_c", "", "a=1", "%61=1", "utm_a=1#x", "b"]
    cookies = ["_ga=1", "_gat=2, lang=fr", " _ga", "lang=de", "", '_ga="x', "other=1"]
    extras = {
        "Accept-Encoding": ["gzip", "br, GZIP;q=0.5", "*", "gzip, deflate", "gzip;q=0"],
        "Cache-Control": [None, "no-cache", "max-age=0"],
        "X_Role": [None, "admin"],
        "x-role": [None, "admin"],
    }

    def draw(path):
        query = "&".join(rng.choices(parameters, [5, 5, 5, 3, 2, 1, 3, 1], k=rng.randint(1, 3)))
        cookie = ";".join(rng.choices(cookies, [5, 5, 5, 2, 3, 3, 1], k=rng.randint(0, 3)))
        fields = {name: rng.choice(values) for name, values in extras.items()}
        return f"{path}?{query}", fields | {"Cookie": cookie or None}

    async def as_the_origin_sees(sent):
        await rig.purge("all=true")
        await rig.get(*sent)
        return origin.seen[-1].target, sorted(origin.seen[-1].lines)

    shared = 0
    for _ in range(300):
        first, second = draw(path := rng.choice(["/", "/kept"])), draw(path)
        seen = await as_the_origin_sees(first)
        if (await rig.get(*second)).cache == "hit":
            shared += first != second
            assert await as_the_origin_sees(second) == seen
    assert shared > 40


async def test_browsers_share_a_coding_and_nobody_gets_one_unasked(configured, origin):
    def answer(request):
        packs = "gzip" in (request["Accept-Encoding"] or "")
        return reply(gzip.compress(b"page"), {"Content-Encoding": "gzip"}) if packs else reply()

    origin.answer = answer  # It forgets its Vary.
    rig = await configured()
    for offer in ("gzip, deflate, br, zstd", "br;q=1, GZIP ; q=0.1", "deflate,gzip", "*"):
        assert (await rig.get("/", {"Accept-Encoding": offer}))["Content-Encoding"] == "gzip"
    assert len(origin.seen) == 1
    for offer in ("gzip;q=0", "gzip;q=0.000, *", "br", "identity", "", "notgzip", None):
        await rig.purge("all=true")
        await rig.get("/", {"Accept-Encoding": "gzip"})
        assert (await rig.get("/", {"Accept-Encoding": offer}))["Content-Encoding"] is None


@given(st.dictionaries(st.sampled_from(["gzip", "br", "zstd", "*"]), st.sampled_from([0, 0.1, 1])))
def test_the_origin_is_offered_only_what_the_client_accepts(weights):
    offer = ", ".join(f"{coding};q={weight}" for coding, weight in weights.items()).encode()
    accepted = [c for c in ("br", "gzip") if weights.get(c, weights.get("*", 0))]
    fallback = offer if weights.get("*") == 0 else b"identity"
    assert shaped_encoding(offer, (b"br", b"gzip")) == (", ".join(accepted).encode() or fallback)


async def test_ttl_is_for_what_the_origin_leaves_open(configured, origin, clock):
    answers = {"/open": reply(cache=None), "/own": reply(cache="max-age=5")}
    answers |= {"/302": reply(status=302, cache=None), "/404": reply(status=404, cache=None)}
    origin.answer = lambda request: answers[request.target]
    rig = await configured('[defaults]\nttl = { 200 = "1h", 302 = "10s" }')

    async def hits():
        return [target for target in answers if (await rig.get(target)).cache == "hit"]

    assert await hits() == []
    clock.advance(6)
    assert await hits() == ["/open", "/302"]
    clock.advance(6)
    assert await hits() == ["/open"]


@pytest.mark.parametrize(
    ("cache", "fields", "sent", "said"),
    [
        ("max-age=1", {"Age": 5000}, {}, "hit"),
        ("no-cache", {}, {}, "hit"),
        ("max-age=0, must-revalidate", {}, {}, "hit"),
        ("max-age=1", {}, {"Cookie": "a=1"}, "hit"),
        ("private", {}, {}, "private"),
        ("no-store", {}, {}, "no-store"),
        ("max-age=1", {"Set-Cookie": "a=1"}, {}, "set-cookie"),
        ("public, max-age=1", {}, {"Authorization": "a"}, "authorization"),
        ("max-age=0, must-revalidate", {"ETag": '"1"'}, {"Authorization": "a"}, "authorization"),
        ("public, max-age=0", {"ETag": '"1"'}, {"Cookie": "a=1"}, "cookie"),
        (None, {}, {"Cookie": "a=1"}, "cookie"),
        (None, {"Content-Type": "text/event-stream"}, {}, "no-freshness"),
    ],
)
async def test_force_ttl(configured, origin, clock, cache, fields, sent, said):
    origin.answer = lambda request: reply(headers=fields, cache=cache)
    rig = await configured('[defaults]\nforce_ttl = "1h"')
    await rig.get("/", sent)
    clock.advance(3000)
    assert (await rig.get("/", sent)).cache.rpartition("=")[2] == said
    assert ((await rig.get("/")).cache == "hit") == (said == "hit")


async def test_drop_set_cookie_is_only_for_get_and_head(configured, origin):
    origin.answer = lambda request: reply(headers={"Set-Cookie": "a=1"})
    rig = await configured("[defaults]\ndrop_set_cookie = true")
    answers = [await rig.get(method=method) for method in ("HEAD", "GET", "GET", "POST")]
    assert [answer["Set-Cookie"] for answer in answers] == [None, None, None, "a=1"]
    assert answers[2].cache == "hit"


@pytest.mark.parametrize(
    ("cache", "served"), [("s-maxage=10", True), ("max-age=10, must-revalidate", False)]
)
@pytest.mark.parametrize("grace", ["stale_if_error", "stale_while_revalidate"])
async def test_grace_that_the_operator_grants(configured, origin, clock, grace, cache, served):
    origin.answer = lambda request: reply(cache=cache)
    rig = await configured(f'[defaults]\n{grace} = "1m"')
    await rig.get()
    origin.answer = lambda request: reply(status=503, cache=None)
    clock.advance(30)
    assert (await rig.get()).status == (200 if served else 503)
    clock.advance(60)
    assert (await rig.get()).status == 503


async def test_fields_are_set_and_removed_on_every_path(configured, origin):
    origin.answer = lambda request: reply(headers={"Server": "secret", "X-Frame": "old"})
    rig = await configured("""
        [defaults]
        request_headers = { Authorization = "Bearer ours", Host = "inner", X-Debug = "" }
        response_headers = { server = "", X-Frame = "default" }
        [[routes]]
        path = "/a"
        response_headers = { x-frame = "deny" }
    """)
    client, theirs = await rig.connect(), {"Authorization": "theirs", "X_Debug": "1"}
    for sent in ({}, {}, {}, {"Range": "bytes=0-1"}):
        answer = await client.send(request("/a", theirs | sent)).response()
        assert (answer["Server"], answer["X-Frame"]) == (None, "deny")
    assert (await rig.get("/b", theirs, "POST"))["X-Frame"] == "default"
    assert len(origin.seen) == 2
    assert rig.proxy.counters.fast_hits == 2
    for seen in origin.seen:
        assert (seen["Authorization"], seen["Host"], seen["X_Debug"]) == (
            "Bearer ours",
            "inner",
            None,
        )


async def test_a_routes_bypass_cookies_add_to_the_defaults_unless_they_are_empty(configured):
    rig = await configured("""
        defaults.bypass_cookies = "session"
        routes = [{path = "/shop", bypass_cookies = "cart"}, {path = "/img", bypass_cookies = []}]
    """)
    for cookie in ("session=1", "cart=1"):
        assert (await twice(rig, "/shop", {"Cookie": cookie})).endswith("bypass-cookie")
    assert await twice(rig, "/img", {"Cookie": "session=1"}) == "hit"


async def test_the_starter_file_tells_sessions_from_analytics(configured):
    rig = await configured(
        cli("config", "init", "--origin", "http://a").stdout.replace("http://a", "{origin}")
    )
    for name in ("sessionid", "PHPSESSID", "_session", "_hub_session", "_app_session", "SSESS1"):
        assert (await twice(rig, "/", {"Cookie": f"{name}=1"})).endswith("detail=cookie")
    for name in ("_hjSession_1", "_hjSessionUser_1", "_pk_ses.1", "_ga"):
        assert await twice(rig, "/", {"Cookie": f"{name}=1"}) == "hit"


@pytest.mark.parametrize("targeted", ["no-cache", "max-age=0"])
async def test_force_ttl_leaves_private_alone_behind_a_targeted_field(configured, origin, targeted):
    origin.answer = lambda request: reply(headers={"CDN-Cache-Control": targeted}, cache="private")
    assert await twice(await configured('defaults.force_ttl = "1h"')) != "hit"


@pytest.mark.parametrize("later", ['path = "*.js"', 'host = "admin.test"'])
async def test_no_route_can_follow_one_for_every_path(configured, later):
    with pytest.raises(InputError, match="never match"):
        await configured(f'[[routes]]\npath = "/*"\n[[routes]]\n{later}')


async def test_a_prefix_that_a_route_would_change_gets_a_hint(configured):
    rig = await configured('[[routes]]\npath = "/s/*"\nignore_query = "utm_*"')
    assert "drops or sorts" in (await rig.purge("prefix=/s/a?utm_x=1")).text


async def test_a_reload_says_when_it_leaves_entries_behind(configured, caplog):
    rig = await configured('[[routes]]\nhost = "a.test"')
    rig.reload('[[routes]]\nhost = ["a.test", "b.test"]')
    assert "the entries of route `routes[1]` are dropped" in caplog.text
