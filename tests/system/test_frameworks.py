"""Real Django and FastAPI behind the starter file: nobody gets another's answer."""

import asyncio
import os
import random
import sys

import pytest

from tests.support.http import get
from tests.support.needs import ROOT
from tests.support.processes import free_port

pytestmark = pytest.mark.slow


def behind_the_starter_file(processes, name):
    port = free_port()
    site = processes.start([sys.executable, ROOT / f"tests/support/sites/{name}.py", port], port)
    return processes.proxy_for("site", [site.url]).port


async def visit_in_groups(port, visits):
    """Each of `visits` is a target and the request's fields. Eight are made at once."""
    responses = []
    for start in range(0, len(visits), 8):
        responses += await asyncio.gather(*(get(port, *each) for each in visits[start : start + 8]))
    return responses


async def test_django_with_logins_and_languages(processes):
    port, rng = behind_the_starter_file(processes, "django_site"), random.Random(1)
    logins = {"guest": ""}
    for user in ("ann", "bob"):
        logins[user] = (await get(port, f"/login/{user}"))["Set-Cookie"].partition(";")[0]
    languages = {"Monday": "", "Montag": "django_language=de", "lundi": "django_language=fr"}
    visitors = [(rng.choice([*logins]), rng.choice([*languages])) for _ in range(160)]
    cookies = [f"_ga={rng.random()}; {logins[user]}; {languages[day]}" for user, day in visitors]
    pages = await visit_in_groups(port, [("/", {"Cookie": each}) for each in cookies])
    assert [page.text for page in pages] == [f"{day}, {user}" for user, day in visitors]
    assert (await get(port, "/", {"Cookie": "_ga=1"})).cache == "hit"
    await get(port, "/site.css")
    styles = await visit_in_groups(port, [("/site.css", {"Cookie": each}) for each in cookies[:16]])
    assert {style.cache for style in styles} == {"hit"}


async def test_fastapi_with_keys(processes):
    for name in ("ann.csv", "bob.csv", "index.html", "app.js"):
        (file := processes.directory / name).write_text(name)
        os.utime(file, (1_600_000_000, 1_600_000_000))  # So that a lifetime can be guessed.
    port, rng = behind_the_starter_file(processes, "fastapi_site"), random.Random(1)
    keys = rng.choices(["ann", "bob", None], k=80)
    exports = await visit_in_groups(port, [("/export", {"X-API-Key": key}) for key in keys])
    got = [export.text if export.status == 200 else None for export in exports]
    assert got == [key and f"{key}.csv" for key in keys]
    for target, fields in (("/static/index.html", {}), ("/static/app.js", {"X-API-Key": "ann"})):
        await get(port, target)
        assert (await get(port, target, fields)).cache == "hit"
