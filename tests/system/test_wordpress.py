"""WordPress behind the file that `config init --for wordpress` prints."""

import random
import re

import aiohttp
import pytest

from tests.support.processes import free_port
from tests.support.wordpress import PASSWORD, USER, WordPress

pytestmark = pytest.mark.slow

COOKIES = ["_ga", "_fbp", "PHPSESSID", "cookie_notice", "wordpress_test_cookie", "wp-settings-1"]
QUERIES = ["", "", "?utm_source=letter{0}&utm_medium=mail", "?fbclid={0}", "?gclid={0}"]
ADMIN_BAR = 'id="wpadminbar"'


def visit(rng):
    """A query, and a browser's fields."""
    cookies = (f"{name}={rng.randrange(10**9)}" for name in rng.sample(COOKIES, rng.randrange(4)))
    fields = {
        "Cookie": "; ".join(cookies),
        "Accept-Encoding": rng.choice(["gzip, deflate, br, zstd"] * 9 + ["identity"]),
        "Cache-Control": rng.choice([""] * 8 + ["max-age=0", "no-cache"]),
    }
    query = rng.choice(QUERIES).format(rng.randrange(10**9))
    return query, {name: value for name, value in fields.items() if value}


async def read(session, target, fields=None):
    """Whether it was a hit, and the text."""
    async with session.get(target, headers=fields, allow_redirects=False) as response:
        assert response.status == 200, target
        return response.headers["Cache-Status"].endswith("hit"), await response.text()


async def test_visitors_share_pages_authors_do_not_and_a_purge_shows_a_new_post(processes):
    blog = WordPress(processes, port := free_port())
    blog.publish(*(f"Post {number}" for number in range(30)))
    proxy, rng = processes.proxy_for("wordpress", [blog.url], port=port), random.Random(1)
    pages = ["/", "/feed/", "/page/2/", *(f"/post-{number}/" for number in range(30))]
    async with (
        aiohttp.ClientSession(proxy.url, cookie_jar=aiohttp.CookieJar(unsafe=True)) as author,
        aiohttp.ClientSession(proxy.url, cookie_jar=aiohttp.DummyCookieJar()) as visitor,
    ):
        await read(author, "/wp-login.php")
        login = {"log": USER, "pwd": PASSWORD}
        async with author.post("/wp-login.php", data=login, allow_redirects=False) as response:
            assert response.status == 302

        hits = []
        for number, page in enumerate(rng.choices(pages, [1 / n for n in range(1, 34)], k=1000)):
            if number % 40 == 0 and page != "/feed/":
                was_hit, text = await read(author, page)
                assert ADMIN_BAR in text and not was_hit
            query, fields = visit(rng)
            was_hit, text = await read(visitor, page + query, fields)
            assert ADMIN_BAR not in text and "utm_" not in text
            hits.append(was_hit)
        print(f"{sum(hits) / len(hits):.1%} of the visitors' pages were hits")
        assert sum(hits) > 0.93 * len(hits)
        assert proxy.stats()["body_bytes"] < 0.4 * len((await read(visitor, "/post-1/"))[1]) * 33

        (style, *_) = re.findall(r"/wp-includes/[\w/.-]+\.css", (await read(visitor, "/"))[1])
        assert [(await read(each, style))[0] for each in (visitor, author)] == [False, True]
        async with visitor.get("/post-1?utm_source=a", allow_redirects=False) as response:
            assert response.headers["Location"] == f"{proxy.url}/post-1/?utm_source=a"

        for title, purges in (
            ("First news", [(page, "default") for page in ("/first-news/", "/", "/feed/")]),
            ("Second news", [("/.*", "regex")]),
        ):
            blog.publish(title)
            assert title not in (await read(visitor, "/"))[1]
            for target, method in purges:
                async with visitor.request(
                    "PURGE", target, headers={"X-Purge-Method": method}
                ) as r:
                    assert r.status == 200
            for page in ("/", "/feed/"):
                assert title in (await read(visitor, page))[1]
