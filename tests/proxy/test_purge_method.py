"""Requests to purge on the data port, as plug-ins send them."""

import time

import pytest

from proxy.rules import tags as tag_rules
from tests.support.http import reply

SITE = 'purge_from = "127.0.0.1"\ntag_fields = ["Our-Tags"]'
PAGES = {
    "/": "home",
    "/blog/a.html": "a,posts",
    "/blog/b?x=1": "b,posts",
    "/blogs": "c",
    "/a*b": "d",
}
BLOG, REGEX = {"/blog/a.html", "/blog/b?x=1"}, {"X-Purge-Method": "regex"}


@pytest.fixture
async def site(configured):
    rig = await configured(SITE)
    rig.origin.answer = lambda request: reply("page", {"X-Magento-Tags": PAGES[request.target]})
    for page in PAGES:
        await rig.get(page)
    return rig


async def missing(rig):
    return {page for page in PAGES if (await rig.get(page)).cache != "hit"}


@pytest.mark.parametrize(
    ("target", "fields", "gone"),
    [
        ("/", {"X-Purge-Method": "default"}, {"/"}),
        ("/a*b", {}, {"/a*b"}),
        ("/blog/*", {}, BLOG),
        ("/blog/.*", {}, BLOG),
        ("/blog/.*", REGEX, BLOG),
        ("/blog/(.*)$", REGEX, BLOG),
        ("/.*", REGEX, set(PAGES)),
        ("/blog/a\\.html$", REGEX, {"/blog/a.html"}),
        ("/blog/b\\?x", REGEX, {"/blog/b?x=1"}),
        ("/", {"xkey": "posts"}, BLOG),
        ("/", {"xkey-purge": "a c"}, {"/blog/a.html", "/blogs"}),
        ("/", {"Surrogate-Key": "a", "xkey-softpurge": "b"}, BLOG),
        ("/", {"Cache-Tags": "a|b"}, BLOG),
        ("/", {"X-Magento-Tags-Pattern": "((^|,)a(,|$))|((^|,)b(,|$))"}, BLOG),
        ("/", {"X-Magento-Tags-Pattern": ".*"}, set(PAGES)),
    ],
)
async def test_a_purge_removes_what_it_names_and_no_more(site, target, fields, gone):
    assert (await site.get(target, fields, "PURGE")).status == 200
    assert await missing(site) == gone


@pytest.mark.parametrize(
    ("target", "fields"),
    [
        ("/blog/*.html", {}),
        ("/*/a*", {}),
        ("/blog/.+", {}),
        ("/blog/[ab]", {}),
        ("/blog/*", {"X-Purge-Method": "exact"}),
        ("/", {"xkey": "post.+"}),
        ("/blog/.*\\.html", REGEX),
        ("/(a+)+$", REGEX),
        ("/blog/[ab]", REGEX),
        ("/blog/\\w", REGEX),
        ("/", {"X-Purge-Method": "tags"}),
        ("/", {"X-Purge-Regex": "^/blog"}),
        ("/", {"xkey": ""}),
        ("/", {"Cache-Tags": "post*"}),
        ("/", {"X-Magento-Tags-Pattern": "((^|,)a.*(,|$))"}),
        ("/", {"X-Magento-Tags-Pattern": "((^|,)a(,|$))|"}),
    ],
)
async def test_a_pattern_that_cannot_be_carried_out_is_refused(site, target, fields):
    assert (await site.get(target, fields, "PURGE")).status == 400
    assert not await missing(site)


def fos_ban(**fields):
    usual = {"X-Host": ".*", "X-Url": ".*", "X-Content-Type": ".*"}
    return usual | {name.replace("_", "-"): value for name, value in fields.items()}


@pytest.mark.parametrize(
    ("method", "target", "fields", "gone"),
    [
        ("BAN", "/tags", {"Cache-Tags": "a b"}, BLOG),
        ("BAN", "/", {"Purge-Cache-Tags": "a|b"}, BLOG),
        ("BAN", "/blog/*", {}, BLOG),
        ("BAN", "/.*", {}, set(PAGES)),
        ("URIBAN", "/blogs", {}, {"/blogs"}),
        ("BAN", "/", fos_ban(X_Cache_Tags="(^|,)(a|b|no\\-such\\*)(,|$)"), BLOG),
        ("BAN", "/", fos_ban(X_Cache_Tags="(a|b)(,.+)?$"), BLOG),
        ("BAN", "/", fos_ban(Our_Tags="(^|,)(posts)(,|$)"), BLOG),
        ("BAN", "/", fos_ban(X_Cache_Tags="(^|,)(no\\[such\\])(,|$)"), set()),
        ("BAN", "/", {"X-Url": "^/blog/", "X-Host": "^(site\\.test)$"}, BLOG),
        ("BAN", "/", {"X-Url": "^/blogs$"}, {"/blogs"}),
        ("BAN", "/", fos_ban(), set(PAGES)),
        ("PURGEKEYS", "/", {"xkey-purge": "a b"}, BLOG),
        ("PURGEKEYS", "/", {"xkey-softpurge": "posts"}, BLOG),
        ("PURGETAGS", "/", {"X-Cache-Tags": "a,b"}, BLOG),
        ("PURGE", "/", {"Clear-Cache": "true"}, set(PAGES)),
        ("SOFTPURGE", "/blogs", {}, {"/blogs"}),
        ("GET", "/purge/", {}, {"/"}),
        ("GET", "/purge/blog/b?x=1", {}, {"/blog/b?x=1"}),
        ("GET", "/purge/blog/*", {}, BLOG),
        ("GET", "/purgeall", {}, set(PAGES)),
        ("PURGE", "/purge/blogs", {}, {"/blogs"}),
    ],
)
async def test_other_forms_are_carried_out(site, method, target, fields, gone):
    assert (await site.get(target, fields, method)).status == 200
    assert len(site.origin.seen) == len(PAGES)
    assert await missing(site) == gone


@pytest.mark.parametrize(
    ("method", "fields", "status"),
    [
        ("BAN", {"X-Url": ".*png$"}, 400),
        ("BAN", {"X-Url": "/blog/"}, 400),
        ("BAN", {"X-Url": ".*", "X-Content-Type": "image/png"}, 400),
        ("BAN", fos_ban(X_Cache_Tags="(^|,)(z.*|b|c)(,|$)"), 400),
        ("BAN", fos_ban(My_Tags="(^|,)(a)(,|$)"), 400),
        ("BAN", {"ApiPlatform-Ban-Regex": "(/a)($|\\,)"}, 400),
        ("PURGEKEYS", {}, 400),
        ("BAN", {"Cache-Tags": "a", "X-Forwarded-For": "203.0.113.9"}, 403),
    ],
)
async def test_other_forms_are_refused_and_not_passed_on(site, method, fields, status):
    site.reload(SITE + '\ntrusted_proxies = "127.0.0.1"')
    assert (await site.get("/", fields, method)).status == status
    assert len(site.origin.seen) == len(PAGES)
    assert not await missing(site)


async def test_a_visitor_gets_the_sites_own_page_under_the_purge_path(configured):
    rig = await configured(SITE + '\ntrusted_proxies = "127.0.0.1"')
    visitor = {"X-Forwarded-For": "203.0.113.9"}
    await rig.get("/a")
    assert [(await rig.get("/purge/a", visitor)).text for _ in range(2)] == ["body"] * 2
    assert (await rig.get("/purge/a", visitor | {"User-Agent": "WordPress/6"})).status == 403
    assert (await rig.get("/a")).cache == "hit"
    assert (await rig.get("/purge/a")).cache == "detail=purge"
    assert (await rig.get("/a")).cache != "hit"


@pytest.mark.parametrize(
    "tag", ["shop/a", "Shop\\Model", "blue shoe", "caf\xc3\xa9", "a(b)", "$5", "a+b", "a|b", "a[1]"]
)
@pytest.mark.parametrize("field", ["X-Magento-Tags-Pattern", "xkey"])
async def test_a_tag_may_be_any_text(configured, tag, field):
    rig = await configured(SITE)
    tags = {"/tagged": f"x,{tag}", "/other": "x,red shoe"}
    rig.origin.answer = lambda request: reply("page", {"X-Magento-Tags": tags[request.target]})
    for page in tags:
        await rig.get(page)
    named = tag.split()[0] if field == "xkey" else f"((^|,)y(,|$))|((^|,){tag}(,|$))"
    assert (await rig.get("/", {field: named}, "PURGE")).status == 200
    assert [(await rig.get(page)).cache == "hit" for page in tags] == [False, True]


@pytest.mark.parametrize("field", ["Cache-Tags", "X-Cache-Tags", "Purge-Cache-Tags"])
async def test_a_response_names_its_tags_as_drupal_and_fos_do(configured, field):
    rig = await configured(SITE)
    rig.origin.answer = lambda request: reply("page", {field: "node:7 node_list"})
    await rig.get("/a")
    await rig.get("/", {field: "node:7"}, "BAN")
    assert (await rig.get("/a")).cache != "hit"


async def test_tags_that_an_earlier_release_overlooked_are_found(configured, tmp_path, monkeypatch):
    store = ("--store", f"disk://{tmp_path}/store")
    with monkeypatch.context() as earlier:
        earlier.setattr(tag_rules, "TAG_FIELDS", (b"xkey",))
        rig = await configured(SITE, *store)
        rig.origin.answer = lambda request: reply("page", {"Cache-Tags": "node:7"})
        await rig.get("/a")
        await rig.stop()
    rig = await configured(SITE, *store)
    assert (await rig.get("/a")).cache == "hit"
    await rig.get("/", {"Cache-Tags": "node:7"}, "BAN")
    assert (await rig.get("/a")).cache != "hit"


async def test_a_soft_purge_keeps_the_body_for_a_304(configured):
    rig = await configured(SITE)
    fields = {"xkey": "a", "ETag": '"1"'}
    rig.origin.answer = lambda r: reply("page", fields, 304 if r["If-None-Match"] else 200)
    await rig.get()
    await rig.get("/other", {"xkey-softpurge": "a"}, "PURGE")
    assert (await rig.get()).cache == "fwd=stale; fwd-status=304; stored"


async def test_an_entry_that_lacks_the_tags_of_a_newly_named_field_is_dropped(configured):
    rig = await configured()
    rig.origin.answer = lambda r: reply("page", {"Our-Tags": r.target[1:] or None})
    await rig.get("/"), await rig.get("/tagged")
    rig.reload(SITE)
    assert [(await rig.get(page)).cache == "hit" for page in ("/", "/tagged")] == [True, False]


@pytest.mark.parametrize("field", ["X-Cache-Tags", "X-Magento-Tags-Pattern", "X-Url"])
@pytest.mark.parametrize("piece", ["a|", "(", "\\", "a.", "((^|,)a(,|$))|", "a "])
async def test_a_long_pattern_is_read_in_linear_time(site, field, piece):
    began = time.process_time()
    for start in ("(^|,)(", "^/", "((^|,)"):
        value = start + piece * (30_000 // len(piece)) + "*(,|$))"
        assert (await site.get("/", {field: value}, "BAN")).status in (200, 400)
    assert time.process_time() - began < 1
