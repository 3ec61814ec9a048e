"""`advise`, against the proxy that it models."""

import asyncio
import gzip
import json
import random

import pytest

from benchmarks.advise import write_log
from loadgen.simulation.simulator import Setup
from parsicache import load_trace
from parsicache.advice import model
from parsicache.advice.plan import plan_of
from parsicache.cli.config import load_settings
from policies.capacity import Capacity
from policies.registry import parse_policy
from proxy.reporting import log_lines
from tests.support.http import reply, request
from tests.support.processes import cli, cli_json
from tests.support.rig import running_oracle

KINDS = {
    "page": {},
    "private": {"Cache-Control": "private"},
    "varying": {"Vary": "Accept-Language"},
    "personal": {"Vary": "Cookie"},
    "expiring": {"Cache-Control": "max-age=20"},
    "validated": {"Cache-Control": "max-age=5", "ETag": '"1"'},
    "timeless": {"Cache-Control": None},
    "style.css": {"Set-Cookie": "seen=1"},
    "failing": {"Cache-Control": None},
    "oversized": {},
}
FILE = """
access_log = "{log}"
access_log_format = "json"
capacity = "{capacity}"
policy = "{policy}"
max_object_size = "30kB"
"""
LINE = '10.0.0.1 - - [09/Jun/2026:08:{:02}:00 +0000] "{} HTTP/1.1" {} {}\n'


def answer(seen):
    _, number, kind = seen.target.partition("?")[0].split("/")
    size = 40_000 if kind == "oversized" else 500 + int(number) * 997 % 9000
    status = 304 if seen["If-None-Match"] else 500 if kind == "failing" else 200
    return reply(bytes(size), KINDS[kind], status, "max-age=9999")


@pytest.fixture
def replayed(configured, origin, clock, tmp_path, monkeypatch):
    """Sends the same mixed traffic through a proxy with this file. Returns its hit ratio."""
    origin.answer = answer
    monkeypatch.setattr(log_lines, "time", type("", (), vars(log_lines.time) | {"time": clock}))

    async def replayed(text):
        async with running_oracle("learned") as oracle:
            return await through(await configured(text, "--oracle", oracle.url))

    async def through(rig):
        rng, hits = random.Random(1), []
        client = await rig.connect()
        for number in range(3000):
            clock.advance(0.1)
            target = f"/{int(rng.random() ** 3 * 40)}/{rng.choice([*KINDS, 'page', 'page'])}"
            target += rng.choice(["", "", "", f"?utm_source={number}"])
            fields = {"Accept-Language": rng.choice(["en", "de"])}
            fields |= {"Cookie": rng.choice([None, f"_ga={number}"])}
            method = "POST" if rng.random() < 0.02 else "GET"
            got = await client.send(request(target, fields, method)).response()
            hits += [got.cache == "hit"] * (method == "GET")
        await rig.stop()
        return sum(hits) / len(hits)

    return replayed


@pytest.mark.parametrize(
    ("capacity", "policy"), [("9MB", "lru"), ("200kB", "lru"), ("200kB", "pooled-query")]
)
async def test_from_our_own_log_it_finds_the_hit_ratio_that_the_proxy_had(
    replayed, tmp_path, capacity, policy
):
    had = await replayed(FILE.format(log="log", capacity=capacity, policy=policy))
    for options in (
        ("--config", tmp_path / "site.toml"),
        ("--capacity", capacity, "--policy", policy),
    ):
        advice = await asyncio.to_thread(cli_json, "advise", tmp_path / "log", *options)
        assert advice["hit_ratio"] == pytest.approx(had, abs=0.01)
    assert {"private", "variant", "expired", "status", "too-large", "purged"} <= set(
        advice["misses"]
    )


@pytest.mark.slow
async def test_each_proposal_gains_what_it_promised(replayed, tmp_path):
    had = await replayed(FILE.format(log="log", capacity="9MB", policy="lru"))
    advice = cli_json("advise", tmp_path / "log", "--config", tmp_path / "site.toml")
    proposed = {found["lines"].split("\n")[-1].split()[0]: found for found in advice["findings"]}
    assert {name: found["safe"] for name, found in proposed.items()} == {
        **dict.fromkeys(("ignore_query", "ignore_cookies", "max_object_size"), True),
        **dict.fromkeys(("ttl", "drop_set_cookie", "stale_while_revalidate"), False),
    }
    for found in (*advice["findings"], advice["all_safe_findings"]):
        text = FILE.format(log="other", capacity="9MB", policy="lru") + found["lines"]
        assert await replayed(text) - had == pytest.approx(found["gain"], abs=0.005), found


async def test_a_lifetime_and_a_dropped_cookie_gain_together_what_they_promised(
    configured, origin, tmp_path
):
    async def hit_ratio(lines):
        rig, hits = (
            await configured(FILE.format(log="log", capacity="9MB", policy="lru") + lines),
            0,
        )
        client = await rig.connect()
        for number in range(100):
            sent = request(f"/{number % 4}/timeless", {"Cookie": f"_ga={number}"})
            hits += (await client.send(sent).response()).cache == "hit"
        await rig.stop()
        return hits / 100

    origin.answer = answer
    assert await hit_ratio("") == 0
    (found,) = (await asyncio.to_thread(cli_json, "advise", tmp_path / "log"))["findings"]
    assert await hit_ratio(found["lines"]) == pytest.approx(found["gain"]) == 0.96


def test_an_object_larger_than_the_cache_misses_though_the_sample_lacks_it(tmp_path, monkeypatch):
    lines = [LINE.format(1, f"GET /{n % 200}", 200, 100) for n in range(2000)]
    lines += [LINE.format(1, f"GET /film{n % 3}", 200, 5_000_000) for n in range(30)]
    (tmp_path / "log").write_text("".join(lines))
    log, config = load_trace(tmp_path / "log").log, load_settings(None).proxy_config(seed=0)
    monkeypatch.setattr(model, "SAMPLE", 200)
    monkeypatch.setattr(model, "LEAST_SAMPLED_KEYS", 1)
    sampled = model.Model(log, *plan_of(log, config, True))
    outcome = sampled.outcome(Setup(parse_policy("lru"), Capacity.parse("1MiB"), 1))
    assert (sampled.share < 0.1, outcome.misses["declined"]) == (True, 27)


def test_rotated_and_compressed_files_are_one_trace_in_time_order(tmp_path):
    (tmp_path / "log").write_text(LINE.format(3, "GET /a", 200, 5) * 2)
    (tmp_path / "log.1").write_text("")
    older = LINE.format(1, "GET /a", 200, 5) + LINE.format(2, "POST /a", 200, 5)
    (tmp_path / "log.2.gz").write_bytes(gzip.compress(older.encode()))
    advice = cli_json("advise", "log", "log.1", "log.2.gz", "./log", cwd=tmp_path)
    assert (advice["requests"], advice["misses"]) == (3, {"first-sight": 1, "purged": 1})


def test_the_files_routes_lifetimes_and_size_limit_apply_to_any_log(tmp_path):
    targets = {"/admin/x": 5, "/short": 5, "/huge": 17 * 2**20, "/?b=1&a=1": 5, "/?a=1&b=1": 5}
    lines = (LINE.format(m, f"GET {t}", 200, s) for m in range(4) for t, s in targets.items())
    (tmp_path / "log").write_text("".join(lines))
    (tmp_path / "site.toml").write_text("""
        defaults.sort_query = true
        routes = [{ path = "/admin/*", cache = false }, { path = "/short", ttl = "90s" }]
    """)
    advice = cli_json("advise", "log", "--config", "site.toml", cwd=tmp_path)
    assert advice["misses"] == {"route": 4, "too-large": 4, "first-sight": 2, "expired": 1}


def test_logged_fields_count(tmp_path):
    def line(uri, second, **fields):
        entry = {
            "request": {
                "method": "GET",
                "uri": uri,
                "headers": {"Accept-Language": [str(second % 2)]},
            }
        }
        fields = {name.replace("_", "-"): [value] for name, value in fields.items()}
        return json.dumps(
            entry | {"ts": 1e9 + second, "status": 200, "size": 5, "resp_headers": fields}
        )

    lines = [line("/p", n, Cache_Control="private") for n in range(4)]
    lines += [line("/e", n, Cache_Control="max-age=2") for n in range(4)]
    lines += [line("/v", n, Cache_Control="max-age=99", Vary="Accept-Language") for n in range(4)]
    lines += [line("/x", n, Expires="Sun, 09 Sep 2001 01:50:00 GMT") for n in range(4)]
    flat = {"ts": 1e9, "request": "GET /c", "status": 200, "size": 5, "sent_http_set_cookie": "a=1"}
    (tmp_path / "log").write_text("\n".join([*lines, json.dumps(flat)]) + "\n")
    misses = cli_json("advise", tmp_path / "log")["misses"]
    assert misses == {"private": 4, "first-sight": 3, "expired": 1, "variant": 1, "set-cookie": 1}


def test_only_known_parameters_are_safe_and_those_that_change_the_answer_are_left(tmp_path):
    lines = [LINE.format(1, f"GET /a?page={n}", 200, 100 * n) for n in range(1, 30)]
    lines += [
        LINE.format(1, f"GET /{p}?{p}={n}", 200, 9) for n in range(30) for p in ("gclid", "t")
    ]
    (tmp_path / "log").write_text("".join(lines) + LINE.format(1, "GET /<b>", 500, 9))
    found = cli_json("advise", "log", "--html", "r.html", cwd=tmp_path)["findings"]
    assert {each["lines"].split(" = ")[1]: each["safe"] for each in found} == {
        '["gclid"]': True,
        '["t"]': False,
    }
    page = (tmp_path / "r.html").read_text()
    assert ("/&lt;b&gt;" in page, "<b>" in page, "<img" in page) == (True, False, False)
    said = " ".join(cli("advise", tmp_path / "log").stdout.split())
    assert "no oracle" in said
    assert "The log lacks the answers' Cache-Control" in said


def test_a_sample_of_the_urls_gives_about_the_same_figures(tmp_path, monkeypatch):
    write_log(tmp_path / "log", 80_000)
    log, config = load_trace(tmp_path / "log").log, load_settings(None).proxy_config(seed=0)
    setup = Setup(parse_policy("gdsf"), Capacity.parse("32MiB"), 1)
    whole = model.Model(log, *plan_of(log, config, True))
    monkeypatch.setattr(model, "SAMPLE", 20_000)
    sampled = model.Model(log, *plan_of(log, config, True))
    assert sampled.share < 0.3 < whole.share
    assert sampled.outcome(setup).hit_ratio == pytest.approx(
        whole.outcome(setup).hit_ratio, abs=0.015
    )
