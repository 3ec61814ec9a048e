"""What a date in `If-Range` may resume, and what a 304 with another date confirms."""

import pytest

from tests.support.http import reply

MONDAY, TUESDAY = "Mon, 01 Jan 2024 00:00:00 GMT", "Tue, 02 Jan 2024 00:00:00 GMT"
RESUME = {"Range": "bytes=100-", "If-Range": MONDAY, "Accept-Encoding": "gzip"}
COMPRESS = "[defaults]\ncompress = true"
CHECKED = "[defaults]\ncheck_access = true"


def download(body, fields):
    def answer(request):
        known = {"Last-Modified": MONDAY} | fields
        if not request["Range"]:
            return reply(body, known, cache="public, max-age=60")
        first, last = request["Range"][6:].split("-")
        first, last = int(first), min(int(last or len(body)), len(body) - 1)
        known["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
        return reply(body[first : last + 1], known, 206, "public, max-age=60")

    return answer


@pytest.mark.parametrize("size", [5000, 1_200_000])
@pytest.mark.parametrize("is_cached", [True, False])
@pytest.mark.parametrize(
    ("text", "fields", "status"),
    [
        (COMPRESS, {"Content-Type": "text/csv"}, 200),
        (COMPRESS, {"Content-Type": "video/mp4"}, 206),
        ("", {"Content-Type": "text/csv", "Vary": "Accept-Encoding"}, 200),
        ("", {"Content-Type": "text/csv"}, 206),
    ],
)
async def test_a_date_resumes_only_what_has_one_coding(
    configured, text, fields, status, is_cached, size
):
    rig, body = await configured(text), b"0123456789" * (size // 10)
    rig.origin.answer = download(body, fields)
    if is_cached:
        await rig.get("/", {"Accept-Encoding": "gzip"})
    answer = await rig.get("/", RESUME)
    assert (answer.status, answer.body) == (status, body if status == 200 else body[100:])


async def test_nor_does_the_origin_resume_what_the_proxy_may_have_compressed(configured):
    rig, body = await configured(COMPRESS), b"0123456789" * 500
    rig.origin.answer = download(body, {"Content-Type": "text/csv"})
    answer = await rig.get("/", RESUME | {"Authorization": "ann"})
    assert (answer.status, answer.body) == (200, body)


def bucket(fields):
    """Like S3's, its 304s have the validators alone."""

    def answer(request):
        if request["If-None-Match"]:
            kept = {name: fields.get(name) for name in ("Last-Modified", "x-amz-version-id")}
            return reply("", kept | {"ETag": '"1"'}, 304, None)
        return reply("bytes", fields | {"ETag": '"1"'}, cache="no-cache")

    return answer


@pytest.mark.parametrize(
    ("text", "name", "before", "after"),
    [
        ("", "Last-Modified", MONDAY, TUESDAY),
        (CHECKED, "Last-Modified", MONDAY, TUESDAY),
        (CHECKED, "Last-Modified", TUESDAY, MONDAY),
        (CHECKED, "x-amz-version-id", "a", "b"),
    ],
)
async def test_a_304_that_shows_a_change_renews_the_fields(configured, text, name, before, after):
    rig = await configured(text)
    rig.origin.answer = bucket({name: before, "Content-Type": "a/old", "X-Draft": "yes"})
    await rig.get()
    rig.origin.answer = bucket({name: after, "Content-Type": "a/new"})
    for cache in ("fwd=stale; stored", "fwd=stale; fwd-status=304; stored"):
        answer = await rig.get()
        assert (answer.cache, answer["Content-Type"], answer["X-Draft"]) == (cache, "a/new", None)


async def test_a_page_that_is_always_dated_now_is_still_confirmed(rig):
    rig.origin.answer = lambda request: bucket({"Last-Modified": rig.clock.date()})(request)
    await rig.get()
    rig.clock.advance(5)
    assert "304" in (await rig.get()).cache


async def test_a_large_plain_entry_that_is_not_resumed_comes_from_its_start(configured, tmp_path):
    flags = ("--store", f"disk://{tmp_path}/store")
    rig, body = await configured(COMPRESS, *flags), b"0123456" * 200_000
    fields = {"Content-Type": "text/csv", "Last-Modified": MONDAY}
    rig.origin.answer = lambda request: reply(body, fields)
    await rig.get("/", {"Range": "bytes=0-"})  # So it is stored as it came.
    answer = await rig.get("/", RESUME)
    assert (answer.status, answer.cache, answer.body == body) == (200, "hit", True)
