"""The live page and the reports, in a real browser."""

import base64
import csv
import json
import random
import re

import pytest

from oracle_service.scoreboard import SHADOWS
from policies.colours import colour_of
from tests.support.browser import chromium, console_errors, requested
from tests.support.needs import ROOT
from tests.support.processes import cli, cli_json, eventually, fetch

HOSTILE = "<script>alert(1)<script>\"'$x$"
LINE = '192.0.2.1 - - [20/May/2015:04:05:11 +0000] "GET /{} HTTP/1.1" 200 100\n'


@pytest.fixture
def browser(tmp_path):
    with chromium(tmp_path) as started:
        yield started


def text_of(browser, selector):
    return browser.find_element("css selector", selector).text


def first_section(browser):
    return browser.find_element("css selector", "section").get_attribute("id")


def fits_a_phone(browser):
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    return browser.execute_script("return document.documentElement.scrollWidth") <= 360


def test_the_live_page_follows_a_replay_and_says_when_the_oracle_is_gone(
    processes, browser, tmp_path
):
    (tmp_path / "named.py").write_text(
        "from policies.heuristics.lru import Lru\n"
        "class Named(Lru):\n"
        "    def __init__(self, context, *, label=''): super().__init__(context)\n"
    )
    oracle, policy = processes.parsicache("oracle"), f"named:Named:label={HOSTILE}"
    options = ("--oracle", oracle.url, "--capacity", 50, "--policy", policy)
    proxy = processes.proxy(processes.parsicache("origin").url, *options)
    browser.get(proxy.admin)
    eventually(lambda: "no requests yet" in text_of(browser, "#hits"))
    assert HOSTILE in text_of(browser, "#setup")

    trace = "synthetic:requests=800,stations=150"
    report = cli_json("replay", trace, "--target", proxy.url)
    (run,) = cli_json("simulate", trace, "--policy", "lru", "--capacity", 50)
    expected = f"{report['misses']} against {run['optimal_misses']}, the fewest possible"
    eventually(lambda: expected in text_of(browser, "#optimum"))
    assert text_of(browser, "#saved b") == "0"
    totals = [text_of(browser, f"#{name} b") for name in ("misses", "best", "queries", "ratio")]
    wanted = (run["misses"], run["optimal_misses"], 0, f"{run['competitive_ratio']:.2f}×")
    assert totals == list(map(str, wanted))
    assert text_of(browser, "#costs") == text_of(browser, "#oracle") == ""
    assert first_section(browser) == "eviction"
    assert text_of(browser, "#scope") == ""
    *others, ours = browser.execute_script(
        "return [...document.querySelectorAll('polyline')].map(line => "
        "[line.getAttribute('stroke'), parseFloat(getComputedStyle(line).strokeWidth)])"
    )
    assert ours[0] == colour_of(policy)
    assert {colour for colour, _ in others} == set(map(colour_of, (*SHADOWS, "belady")))
    assert all(ours[1] >= 2 * width for _, width in others)
    assert fits_a_phone(browser)

    oracle.kill()
    eventually(lambda: "oracle is not answering" in text_of(browser, "#trouble"))
    assert not console_errors(browser)
    assert requested(browser) <= {f"{proxy.admin}/{path}" for path in ("", "stats", "costs")}


def test_with_sizes_the_page_and_the_report_draw_the_lower_bound(processes, browser, tmp_path):
    rows = "".join(f"{n * n % 67},{1 + n * n % 67 * 30}\n" for n in range(400))
    (trace := tmp_path / "sized.csv").write_text("key,size\n" + rows)
    proxy = processes.proxy(processes.parsicache("origin").url, "--capacity", "9kB")
    cli_json("replay", trace, "--target", proxy.url)
    browser.get(proxy.admin)
    eventually(lambda: "no policy can beat" in text_of(browser, "#optimum"))
    assert "lower bound" in text_of(browser, "#legend")
    assert "gdsf" in text_of(browser, "#legend")
    assert "Belady" not in text_of(browser, "body")

    cli("simulate", trace, "--capacity", "9kB", "--html", report := tmp_path / "r.html")
    assert "no policy can miss fewer than" in report.read_text()
    charts = re.findall(r'base64,([^"]+)', report.read_text())
    assert [b"lower bound" in base64.b64decode(chart) for chart in charts] == [True] * 6


@pytest.mark.parametrize(
    ("arguments", "charts"),
    [(("simulate", "{}"), 3), (("demo", "--trace", "{}"), 3), (("paper", "{}", "--runs", "1"), 5)],
    ids=["simulate", "demo", "paper"],
)
def test_a_report_is_self_contained_and_keeps_names_as_text(browser, tmp_path, arguments, charts):
    (tmp_path / HOSTILE).write_text("".join(f"{n * n % 67}\n" for n in range(300)))
    done = cli(
        *(a.format(HOSTILE) for a in arguments), "--capacity", 10, "--html", "r.html", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    browser.get(url := (tmp_path / "r.html").as_uri())
    assert HOSTILE in text_of(browser, "body")
    assert text_of(browser, "pre").startswith(f"parsicache {arguments[0]} ")
    drawn = "return [...document.images].filter(image => image.naturalWidth).length"
    assert browser.execute_script(drawn) == charts
    assert browser.execute_script("return document.scripts.length") == 0
    assert fits_a_phone(browser)
    edges = "[...document.querySelectorAll('td, img')].map(e => e.getBoundingClientRect().right)"
    assert max(browser.execute_script(f"return {edges}")) <= 360
    assert not console_errors(browser)
    assert requested(browser) == {url}


def test_a_name_is_no_formula_in_csv(tmp_path):
    (tmp_path / "=1+1").write_text("=1+1\n<script>\n")
    table = cli("simulate", "=1+1", "--capacity", 1, "--csv", cwd=tmp_path).stdout
    assert {row["trace"] for row in csv.DictReader(table.splitlines())} == {"'=1+1"}
    keys = cli("trace", "convert", "=1+1", "-", "--to", "csv", cwd=tmp_path).stdout
    assert list(csv.reader(keys.splitlines())) == [["key"], ["'=1+1"], ["<script>"]]


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        (
            [key for n in range(2500) for key in (n * 7 % 22, *[1000 + n // 2] * 2)],
            "use --policy pooled-query --predictor learned --budget",
        ),
        (random.Random(1).choices(range(200), k=3000), "which asks no oracle"),
        ([1, 2, 1], "nothing is evicted"),
    ],
    ids=["bursts beside a hot set", "noise", "it all fits"],
)
def test_a_report_on_an_access_log_gives_advice(tmp_path, keys, advice):
    (tmp_path / "log").write_text("".join(map(LINE.format, keys)))
    cli("simulate", "log", "--capacity", 30, "--policy", "lru", "--html", "r.html", cwd=tmp_path)
    assert advice in (tmp_path / "r.html").read_text()


def test_the_live_page_says_why_requests_miss_and_does_not_mislead(processes, browser, tmp_path):
    (file := tmp_path / "site.toml").write_text('[defaults]\nbypass_cookies = "session"')
    proxy = processes.proxy(processes.parsicache("origin").url, "--config", file)
    for _ in range(3):
        fetch(f"{proxy.url}/<b>x</b>?<i>=1")
        fetch(f"{proxy.admin}/purge?all=true", "POST")
        fetch(f"{proxy.url}/account", headers={"Cookie": "session=1"})
    browser.get(proxy.admin)
    eventually(lambda: "<b>x</b>" in text_of(browser, "#costs"))
    assert "<i>" in text_of(browser, "#costs")
    assert re.findall(r"^[a-z-]+$", text_of(browser, "#causes"), re.M) == [
        "bypass-cookie",
        "purged",
        "first-sight",
    ]
    assert "leave out 3 requests (50.0%)" in text_of(browser, "#scope")
    assert first_section(browser) == "why"
    assert text_of(browser, "#saved b") == text_of(browser, "#optimum b") == "–"
    assert fits_a_phone(browser)


def test_the_live_page_makes_sense_at_the_edges(processes, browser):
    proxy = processes.proxy(processes.parsicache("origin").url, "--capacity", "1.5MiB")
    fetch(f"{proxy.url}/objects/a")
    stats = json.loads(fetch(f"{proxy.admin}/stats"))
    browser.get(proxy.admin)
    eventually(lambda: text_of(browser, "#hits") == "0%\nof 1 request")
    assert "1 entry; capacity 1.5 MiB." in text_of(browser, "#setup")
    assert first_section(browser) == "eviction"

    def shown(selector, **changes):
        changed = {
            name: stats[name] | value if isinstance(value, dict) else value
            for name, value in changes.items()
        }
        script = "show(arguments[0]); return [arguments[1], 'main'].map(s => "
        script += "document.querySelector(s).innerText)"
        part, whole = browser.execute_script(script, stats | changed, selector)
        assert not re.search("NaN|Infinity|undefined|null", whole)
        return part

    assert shown("#hits b", requests={"hit": 99_999}) == ">99.9%"
    assert shown("#hits b", requests={"hit": 1, "miss": 99_999}) == "<0.1%"
    assert shown("#hits b", requests={"hit": 5, "miss": 0}) == "100%"
    assert shown("#scope", accesses=0, policy_misses=0) == "No answer so far could be stored."
    assert shown("#optimum small", oracle=None) == "the oracle is not answering"
    assert shown("#optimum b", oracle={"compared_evictions": 1, "optimal_misses": 2}) == "0.50×"
    assert shown("#best", oracle={"comparable": 0}) == "–\nthe oracle has missed too many requests"
    assert shown("#queries small", asks=False) == "this policy asks no oracle"
    # Misses whose answers could not be stored have asked too, each within the budget.
    asked = shown("#queries small", oracle_queries=80, miss_causes={"private": 9})
    assert asked == "8.0 a miss; the budget is 8"
    assert shown("main", miss_causes={"expired": 3}).startswith("Expiry causes 75.0% of the misses")
    assert "Expiry" not in shown("main", miss_causes={"expired": 1})
    assert ", history <july>." in shown("#setup", oracle={"history_accesses": {"<july>": 9}})
    for causes, first in (({"first-sight": 9}, "why"), ({"evicted": 9}, "eviction")):
        heading = shown("section h2", miss_causes=causes)
        assert heading == text_of(browser, f"#{first} h2")


def test_the_live_page_names_a_failing_model_at_its_top(processes, browser):
    options = ("--capacity", 5, "--predictor", "tests.support.models:Model:fault=raises")
    proxy = processes.proxy(processes.parsicache("origin").url, *options, cwd=ROOT)
    cli_json("replay", "synthetic:requests=100,stations=30", "--target", proxy.url)
    browser.get(proxy.admin)
    eventually(lambda: "RuntimeError: <b>no weights</b>" in text_of(browser, "#trouble"))
    assert "--predictor" in text_of(browser, "#trouble")
    assert text_of(browser, "#in-time b") == "0%"
    assert text_of(browser, "#best small") == "the fewest possible"
    assert fits_a_phone(browser)


def test_the_live_page_and_advise_name_the_cookie_that_costs_hits(processes, browser, tmp_path):
    origin, file, log = processes.parsicache("origin"), tmp_path / "site.toml", tmp_path / "log"
    file.write_text(cli("config", "init", "--origin", origin.url).stdout)
    options = ("--config", file, "--access-log", log, "--access-log-format", "json")
    proxy = processes.proxy(None, *options)
    for number in range(40):
        cookies = f"_ga={number}" + "; banner=1" * (number >= 4)
        fetch(f"{proxy.url}/objects/{number % 4}", headers={"Cookie": cookies})
    browser.get(proxy.admin)
    eventually(lambda: 'ignore_cookies = ["banner"]' in text_of(browser, "#costs"))
    proxy.stop()
    assert re.search(r'ignore_cookies = .*"banner"', cli("advise", log, "--config", file).stdout)
