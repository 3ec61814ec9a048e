"""PURGE on the data port, as plug-ins send it."""

import pytest

from tests.support.http import reply

SITE = 'purge_from = "127.0.0.1"\ntag_fields = ["X-Magento-Tags"]'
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


async def test_a_soft_purge_keeps_the_body_for_a_304(configured):
    rig = await configured(SITE)
    fields = {"xkey": "a", "ETag": '"1"'}
    rig.origin.answer = lambda r: reply("page", fields, 304 if r["If-None-Match"] else 200)
    await rig.get()
    await rig.get("/other", {"xkey-softpurge": "a"}, "PURGE")
    assert (await rig.get()).cache == "fwd=stale; fwd-status=304; stored"


async def test_an_entry_that_lacks_the_tags_of_a_newly_named_field_is_dropped(configured):
    rig = await configured()
    rig.origin.answer = lambda r: reply("page", {"X-Magento-Tags": r.target[1:] or None})
    await rig.get("/"), await rig.get("/tagged")
    rig.reload(SITE)
    assert [(await rig.get(page)).cache == "hit" for page in ("/", "/tagged")] == [True, False]
