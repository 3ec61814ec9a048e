"""What a route adds to the cache key, and entries for requests with an `Origin`."""

import pytest

from tests.support.http import reply


def echo(*names, cache="max-age=60"):
    return lambda request: reply(" ".join(str(request[name]) for name in names), cache=cache)


async def test_a_key_field_keeps_entries_apart_however_many_values_it_has(configured):
    rig = await configured('[defaults]\nkey_headers = ["X-Country"]')
    rig.origin.answer = echo("X-Country", "X_Country")
    heads = [{}, {"X-Country": ""}, {"X_Country": "1"}, *({"x-country": n} for n in range(40))]
    first = [await rig.get("/", head) for head in heads]
    again = [await rig.get("/", head) for head in heads]
    assert len({answer.text for answer in first}) == len(heads)
    assert [(each.cache, each.text) for each in again] == [("hit", each.text) for each in first]
    assert b'"purged": 43' in (await rig.purge("url=/")).body


async def test_key_cookies_reach_the_origin_and_do_not_make_a_request_personal(configured):
    rig = await configured('[defaults]\nkey_cookies = ["lang", "unit"]\nttl = "1m"')
    rig.origin.answer = echo("Cookie", cache=None)
    assert (await rig.get("/", {"Cookie": "unit=m; lang=de"})).text == "lang=de; unit=m"
    assert (await rig.get("/", {"Cookie": "lang=de;unit=m"})).cache == "hit"
    assert (await rig.get("/", {"Cookie": "lang=fr"})).text == "lang=fr"
    assert (await rig.get("/")).text == "None"
    personal = await rig.get("/", {"Cookie": "user=1; lang=fr"})
    assert (personal.text, personal.cache) == ("lang=fr; user=1", "fwd=request; detail=cookie")


@pytest.mark.parametrize("cookie", ["LANG=de", "a=1, lang=de", "l%61ng=de", "lang=en; lang=de"])
async def test_no_spelling_of_a_key_cookie_shapes_anothers_entry(configured, cookie):
    rig = await configured('[defaults]\nkey_cookies = ["lang"]')
    rig.origin.answer = echo("Cookie")
    await rig.get("/", {"Cookie": cookie})
    assert (await rig.get("/")).text == "None"
    assert (await rig.get("/", {"Cookie": "lang=en"})).text == "lang=en"


async def test_key_cookies_are_never_dropped_but_a_bypass_cookie_wins(configured):
    rig = await configured(
        '[defaults]\nkey_cookies = "lang"\nkeep_cookies = []\nbypass_cookies = "login"'
    )
    rig.origin.answer = echo("Cookie")
    assert (await rig.get("/", {"Cookie": "_ga=1; lang=de"})).text == "lang=de"
    assert (await rig.get("/", {"Cookie": "lang=de; other=2"})).cache == "hit"
    assert (await rig.get("/", {"Cookie": "lang=de; login=1"})).text == "lang=de; login=1"


async def test_entries_from_before_a_key_was_added_are_not_served(configured):
    rig = await configured()
    rig.origin.answer = echo("X-Country")
    await rig.get("/", {"X-Country": "de"})
    rig.reload('[defaults]\nkey_headers = "X-Country"')
    assert (await rig.get("/")).text == "None"


async def test_an_entry_made_without_origin_does_not_break_cors(rig):
    def answer(request):
        site = request["Origin"] if request["Origin"] != "https://refused.test" else None
        return reply("font", {"Access-Control-Allow-Origin": site, "Vary": site and "Origin"})

    rig.origin.answer = answer
    assert not (await rig.get("/", {"Origin": "https://refused.test"}))["Vary"]
    for site in [None, "https://a.test", None, "https://b.test"] * 2:
        assert (await rig.get("/", {"Origin": site}))["Access-Control-Allow-Origin"] == site
    assert len(rig.origin.seen) == 4


@pytest.mark.parametrize(("allowed", "fetches"), [("*", 1), ("https://default.test", 3), (None, 3)])
async def test_origins_share_only_an_entry_that_allows_them_all(rig, allowed, fetches):
    rig.origin.answer = lambda request: reply("font", {"Access-Control-Allow-Origin": allowed})
    for site in (None, "https://a.test", "https://b.test") * 2:
        await rig.get("/", {"Origin": site})
    assert len(rig.origin.seen) == fetches


async def test_a_host_with_a_port_matches_only_there_and_other_requests_are_refused(configured):
    rig = await configured(
        """
        [defaults]
        origin = false
        [[routes]]
        host = ["a.test:81", "b.test:80"]
        origin = "default"
        [[routes]]
        host = "cache.test"
        origin = "default"
        proxy_requests = false
        """
    )
    statuses = {"a.test:81": 200, "a.test:82": 404, "a.test": 404, "b.test": 200, "cache.test": 404}
    assert {host: (await rig.get(f"http://{host}/")).status for host in statuses} == statuses
    assert (await rig.get("/", {"Host": "cache.test:8080"})).status == 200


@pytest.mark.parametrize(
    ("kind", "is_kept"), [("text/html", False), ("application/rss+xml", False), ("image/png", True)]
)
async def test_a_guess_is_short_for_pages_and_feeds_only(configured, clock, kind, is_kept):
    rig = await configured('[defaults]\nmax_page_guess = "5m"')
    fields = {"Content-Type": kind, "Last-Modified": clock.date(-(10**6))}
    rig.origin.answer = lambda request: reply("page", fields, cache=None)
    await rig.get()
    clock.advance(299)
    assert (await rig.get()).cache == "hit"
    clock.advance(2)
    assert ((await rig.get()).cache == "hit") == is_kept
