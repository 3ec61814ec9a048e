"""MediaWiki behind the file that `config init` prints."""

import random

import aiohttp
import pytest
from yarl import URL

from tests.support.mediawiki import PASSWORD, USER, start_mediawiki
from tests.support.processes import fetch, free_port

ENCODINGS = ["gzip, deflate, br, zstd", "gzip, deflate, br", "br, gzip", "gzip,deflate", "gzip"]
PAGES = ["Main_Page", "Alpha", "Beta_(letter)", "Caf%C3%A9"]


@pytest.fixture(params=["site", pytest.param("mediawiki", marks=pytest.mark.slow)])
def proxy(processes, request):
    wiki = start_mediawiki(processes, port := free_port())
    return processes.proxy_for(request.param, [wiki.url], port=port)


async def api(editor, **parameters):
    async with editor.post("/api.php", data=parameters | {"format": "json"}) as response:
        return await response.json()


async def token(editor, kind):
    return (await api(editor, action="query", meta="tokens", type=kind))["query"]["tokens"][
        f"{kind}token"
    ]


async def edit(editor, title, text):
    done = await api(
        editor, action="edit", title=title, text=text, token=await token(editor, "csrf")
    )
    assert done["edit"]["result"] == "Success"


async def read(session, page, query="", headers=None):
    """Whether it was a hit, and the text."""
    url = URL(f"/index.php/{page}{query}", encoded=True)
    async with session.get(url, headers=headers) as response:
        assert response.status == 200
        return response.headers["Cache-Status"].endswith("hit"), await response.text()


async def test_visitors_share_pages_editors_do_not_and_edits_show_at_once(proxy):
    rng = random.Random(1)
    async with (
        aiohttp.ClientSession(proxy.url, cookie_jar=aiohttp.CookieJar(unsafe=True)) as editor,
        aiohttp.ClientSession(proxy.url, cookie_jar=aiohttp.DummyCookieJar()) as visitor,
    ):
        login = {"lgname": USER, "lgpassword": PASSWORD, "lgtoken": await token(editor, "login")}
        assert (await api(editor, action="login", **login))["login"]["result"] == "Success"
        for title in ("Alpha", "Beta (letter)", "Café"):
            await edit(editor, title, "first version")

        def tracked(number):
            query = rng.choice(["", f"?utm_source=s{number}&utm_medium=m", f"?fbclid={number}"])
            cookie = f"_ga=GA1.1.{number}; _ga_X7=GS1.{number}; _fbp=fb.{number}"
            return query, {"Cookie": cookie, "Accept-Encoding": ENCODINGS[number % 5]}

        hits, visits = [], rng.choices(PAGES, k=60)
        for dress in (lambda number: ("", {"Accept-Encoding": "gzip"}), tracked):
            fetch(f"{proxy.admin}/purge?all=true", "POST")
            hits.append(
                [(await read(visitor, page, *dress(n)))[0] for n, page in enumerate(visits)]
            )
        assert hits[0] == hits[1]
        assert sum(hits[0]) == len(visits) - len(PAGES)

        own = f'"wgUserName":"{USER}"'
        for warm in (True, False):
            was_hit, text = await read(editor, "Alpha")
            assert own in text and not was_hit
            was_hit, text = await read(visitor, "Alpha")
            assert own not in text and was_hit == warm
            fetch(f"{proxy.admin}/purge?url=/index.php/Alpha", "POST")

        assert (await read(visitor, "Caf%C3%A9", *tracked(1)))[0]
        await edit(editor, "Café", "second version")
        # PHP's server takes one request at a time, so this one waits for the edit's purges.
        await token(editor, "csrf")
        assert "second version" in (await read(visitor, "Caf%C3%A9", *tracked(2)))[1]
        assert (await read(visitor, "Beta_(letter)"))[0]
