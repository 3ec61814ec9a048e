"""What must never be shared between clients."""

import itertools

import pytest

from proxy.rules.freshness import Defaults
from tests.support.http import reply
from tests.support.rig import Clock


async def test_a_fresh_response_is_a_hit_until_it_expires(each_store):
    rig = each_store
    assert (await rig.get()).cache == "fwd=uri-miss; stored"
    rig.clock.advance(59)
    hit = await rig.get()
    assert (hit.cache, hit["Age"], hit.body) == ("hit", "59", b"body")
    rig.clock.advance(1)
    assert (await rig.get()).cache == "fwd=stale; stored"
    assert len(rig.origin.seen) == 2


@pytest.mark.parametrize(
    ("answer", "headers", "reason"),
    [
        (reply(cache="private, max-age=60"), {}, "private"),
        (reply(cache='max-age=60, private="X-User"'), {}, "private"),
        (reply(cache="max-age=60, No-Store"), {}, "no-store"),
        (reply(cache=None), {}, "no-freshness"),
        (reply(headers={"Set-Cookie": "a=1"}), {}, "set-cookie"),
        (reply(headers={"Vary": "Accept, *"}), {}, "vary-star"),
        (reply(headers={"Vary": "X-Forwarded-For"}), {}, "vary-star"),
        (reply(status=429), {}, "status"),
        (reply(), {"Authorization": "Bearer x"}, "authorization"),
        (reply(), {"Cache-Control": "no-store"}, "request-no-store"),
        (
            reply(cache=None, headers={"Last-Modified": "Sat, 01 Jan 2000 00:00:00 GMT"}),
            {"Cookie": "a=1"},
            "cookie",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_what_may_not_be_shared_is_bypassed_by_name(rig, answer, headers, reason):
    rig.origin.answer = lambda request: answer
    assert (await rig.get("/", headers)).cache == f"fwd=uri-miss; detail={reason}"
    assert rig.proxy.counters.bypasses[reason] == 1
    await rig.get()
    assert len(rig.origin.seen) == 2


async def test_no_client_receives_anothers_cookie_and_the_origin_none_of_ours(each_store):
    rig, numbers = each_store, itertools.count()
    rig.origin.answer = lambda request: reply(
        headers={"Set-Cookie": f"id={next(numbers)}"}, cache="public, max-age=60"
    )
    assert [(await rig.get())["Set-Cookie"] for _ in range(3)] == ["id=0", "id=1", "id=2"]
    assert [request["Cookie"] for request in rig.origin.seen] == [None] * 3


async def test_variants_are_kept_apart(each_store):
    rig = each_store
    rig.origin.answer = lambda request: reply(repr(request["X-Kind"]), {"Vary": "x-kind"})
    answers = [await rig.get("/", {"X-Kind": kind}) for kind in ("a", "b", None, "", "a")]
    assert [answer.text for answer in answers] == ["'a'", "'b'", "None", "''", "'a'"]
    assert [answer.cache == "hit" for answer in answers] == [False] * 4 + [True]


async def test_a_request_with_credentials_does_not_get_the_anonymous_page(rig):
    rig.origin.answer = lambda request: reply(request["Authorization"] or "anonymous")
    await rig.get()
    assert (await rig.get("/", {"Authorization": "alice"})).text == "alice"
    assert (await rig.get()).cache == "hit"


@pytest.mark.parametrize("preserve_host", [False, True])
async def test_what_names_the_site_is_in_the_key_or_is_not_forwarded(start, preserve_host):
    rig = await start(preserve_host=preserve_host)
    rig.origin.answer = lambda request: reply(repr(request.lines))
    forged = {"X-Forwarded-Host": "evil", "Forwarded": "host=evil", "X_Forwarded_Port": "evil"}
    first = await rig.get("/", {"Host": "one.test", **forged})
    second = await rig.get("/", {"Host": "two.test"})
    assert "evil" not in first.text
    assert "one.test" not in second.text
    assert ("two.test" in second.text) == preserve_host


async def test_urls_whose_keys_collide_never_get_each_others_body(rig, monkeypatch):
    for module in ("stores.entry", "pipeline.fetching.coalescing", "pipeline.short.sending"):
        monkeypatch.setattr(f"proxy.{module}.key_of", lambda name: 1)
    rig.origin.answer = lambda request: reply(
        request.target, {"Vary": "X" * (request.target == "/c")}
    )
    targets = ["/a", "/b", "/b", "/c", "/a", "/c", "/c"]
    assert [(await rig.get(target)).text for target in targets] == targets


@pytest.mark.parametrize(
    "marks",
    [
        {"Cache-Control": "max-age=0"},
        {"Expires": "0"},
        {"Cache-Control": "public"},
        {"Cache-Control": "max-age=0, stale-while-revalidate=99"},
        {"Cache-Control": "s-maxage=0, stale-if-error=99"},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "validator", [{}, {"ETag": '"alice"'}, {"Last-Modified": Clock().date()}], ids=str
)
@pytest.mark.parametrize(
    "wants", [None, "max-stale", "stale-if-error=99", "only-if-cached, max-stale"]
)
async def test_a_page_with_a_cookie_and_no_lifetime_never_reaches_another(
    start, marks, validator, wants
):
    rig = await start(defaults=Defaults(stale_if_error=99))
    rig.origin.answer = lambda request: reply("alice's", marks | validator, cache=None)
    await rig.get("/", {"Cookie": "user=alice"})
    # A careless origin confirms any date.
    rig.origin.answer = lambda r: reply(status=304 if r["If-Modified-Since"] else 503, cache=None)
    assert (await rig.get("/", {"Cache-Control": wants})).status in (503, 504)


@pytest.mark.parametrize(
    ("varied", "sent"),
    [
        ("X-Tenant", {"X_Tenant": "evil"}),
        ("X-Tenant", {"x.tenant": "evil"}),
        ("X_Tenant", {"X-Tenant": "evil"}),
        ("Accept-Language", {"Accept_Language": "evil"}),
    ],
    ids=str,
)
@pytest.mark.parametrize("honest", [None, "good"])
async def test_another_spelling_of_a_varied_name_has_a_variant_of_its_own(
    rig, varied, sent, honest
):
    rig.origin.answer = lambda request: reply(repr(request.lines), {"Vary": varied})
    assert "evil" in (await rig.get("/", {varied: honest} | sent)).text
    assert "evil" not in (await rig.get("/", {varied: honest})).text


@pytest.mark.parametrize(
    ("odd", "usual"),
    [
        ({"Accept-Language": "DE-de ,EN; Q=0.5"}, {"Accept-Language": "de-DE,en;q=0.5"}),
        ({"Accept-Language": "d e"}, {"Accept-Language": "de"}),
        ({"Accept-Charset": "UTF-8"}, {"Accept-Charset": "utf-8"}),
        ({"X-Tenant": "a", "x-tenant": "b"}, {"X-Tenant": "a, b"}),
        ({"Cookie": "a=1", "cookie": "b=2"}, {"Cookie": "a=1, b=2"}),
    ],
    ids=str,
)
async def test_an_odd_spelling_of_a_value_cannot_choose_the_page_of_the_usual_one(rig, odd, usual):
    ((name, value),) = usual.items()
    rig.origin.answer = lambda request: reply(dict(request.lines)[name], {"Vary": name})
    await rig.get("/", odd)
    assert (await rig.get("/", usual)).text == value
