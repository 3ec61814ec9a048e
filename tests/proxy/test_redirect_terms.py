"""A followed redirect keeps its own lifetime and tags, and the target keeps its `Vary`."""

import pytest

from tests.support.http import Origin, reply

YEAR = "max-age=31536000, immutable"
RELOAD = {"Cache-Control": "max-age=0"}


@pytest.fixture
async def files():
    """Its 304s repeat nothing but the `ETag`. `fields` are those of its other answers."""

    def answer(request):
        name = request.target + (request["Accept-Language"] or "")
        if request["If-None-Match"] == f'"{name}"':
            return reply("", {"ETag": f'"{name}"'}, 304, None)
        return reply(name, {"ETag": f'"{name}"'} | started.fields, cache=YEAR)

    started = await Origin().start()
    started.answer, started.fields = answer, {}
    yield started
    started.stop()


@pytest.fixture
def following(configured, files):
    """Starts a proxy, whose `lead_to` sets the origin's redirect."""

    async def start(more="", top=""):
        hosts = f'follow_redirects = ["127.0.0.1:{files.port}"]'
        rig = await configured(f"{top}\n[defaults]\n{hosts}\n{more}")

        def lead_to(path, cache=None, status=302, fields=None):
            location = {"Location": f"http://127.0.0.1:{files.port}{path}"}
            rig.origin.answer = lambda request: reply("", location | (fields or {}), status, cache)

        rig.lead_to = lead_to
        return rig

    return start


@pytest.mark.parametrize("status", [302, 303, 307])
@pytest.mark.parametrize("cache", [None, "public"])
async def test_a_temporary_redirect_without_a_lifetime_is_asked_for_again(following, status, cache):
    rig = await following()
    rig.lead_to("/1", cache, status)
    assert (await rig.get())["Cache-Control"] == "no-cache"
    assert (await rig.get()).cache == "fwd=stale; fwd-status=304; stored"
    rig.lead_to("/2", cache, status)
    assert (await rig.get()).text == "/2"


@pytest.mark.parametrize(
    ("status", "setting", "lifetime"),
    [(301, "", 86_400), (302, 'ttl = "1m"', 60), (302, 'ttl = { 302 = "5s", 200 = "1m" }', 5)],
)
async def test_a_permanent_redirect_or_a_route_gives_one(following, status, setting, lifetime):
    rig = await following(setting)
    rig.lead_to("/1", None, status)
    await rig.get()
    rig.lead_to("/2", None, status)
    rig.clock.advance(lifetime - 1)
    assert (await rig.get()).cache == "hit"
    rig.clock.advance(2)
    assert (await rig.get()).text == "/2"


@pytest.mark.parametrize("fields", [{}, {"CDN-Cache-Control": "max-age=999"}])
async def test_after_a_304_the_new_redirects_lifetime_holds(following, files, fields):
    rig, files.fields = await following(), fields
    for cache, headers in (("max-age=99999999", {}), ("max-age=5", RELOAD)):
        rig.lead_to("/1", cache)
        await rig.get("/", headers)
    rig.lead_to("/2")
    rig.clock.advance(6)
    assert (await rig.get()).text == "/2"


async def test_the_target_cannot_allow_its_redirect_to_be_used_stale(following, files):
    rig = await following()
    files.fields = {"Cache-Control": "max-age=999, stale-while-revalidate=999"}
    rig.lead_to("/1", "max-age=5")
    await rig.get()
    rig.lead_to("/2", "max-age=5")
    rig.clock.advance(6)
    assert (await rig.get()).text == "/2"


@pytest.mark.parametrize("field", ["Surrogate-Key", "X-Labels"])
@pytest.mark.parametrize("tag", ["release", "file"])
@pytest.mark.parametrize("reloads", [0, 2])
async def test_the_tags_of_both_purge_the_result(following, files, field, tag, reloads):
    rig, files.fields = await following(top='tag_fields = ["X-Labels"]'), {field: "file"}
    rig.lead_to("/1", "max-age=60", fields={field: "release"})
    for _ in range(1 + reloads):
        await rig.get("/", RELOAD)
    assert (await rig.get()).cache == "hit"
    await rig.purge(f"tag={tag}")
    assert (await rig.get()).cache == "fwd=uri-miss; stored"


async def test_a_304_leaves_the_targets_vary_as_it_was(following, files):
    rig, files.fields = await following(), {"Vary": "Accept-Language"}
    rig.lead_to("/", "max-age=60", fields={"Vary": "Accept"})
    german = {"Accept-Language": "de"}
    first, confirmed = [await rig.get("/", german | RELOAD) for _ in range(2)]
    assert "304" in confirmed.cache and confirmed["Vary"] == first["Vary"]
    assert (await rig.get("/", {"Accept-Language": "en"})).text == "/en"


@pytest.mark.parametrize(
    ("setting", "own"),
    [("", {"X-Api-Key": "ann"}), ("personal_by_default = true", {"Cookie": "user=ann"})],
)
@pytest.mark.parametrize("stranger_is_first", [True, False])
async def test_a_redirect_that_may_be_personal_is_not_shared_though_its_target_is_public(
    following, files, setting, own, stranger_is_first
):
    rig = await following(setting)
    files.fields = {"Cache-Control": f"public, {YEAR}", "Content-Type": "image/png"}
    visits = [({}, "/nobody"), (own, "/ann")]
    for headers, path in visits if stranger_is_first else reversed(visits):
        rig.lead_to(path, "max-age=999999999")
        assert (await rig.get("/", headers)).text == path
