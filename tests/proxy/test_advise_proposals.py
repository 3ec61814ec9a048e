"""What `advise` proposes, and what it must not, for logs in the proxy's own format."""

import html
import json
import re
import tomllib

import pytest

from loadgen.reports.page import render_page
from parsicache import load_trace
from parsicache.advice import report
from parsicache.advice.verdict import Question, advise
from parsicache.cli.config import load_settings
from policies.capacity import Capacity
from tests.support.processes import cli, cli_json

TTL = '[defaults]\nttl = "1h"\n'


def stored(target, size=1000, reason="first-sight", **more):
    """Whether it is a hit is for the model to say."""
    return {"target": target, "size": size, "reason": reason, "lifetime": 3600} | more


def unstored(target, reason, size=1000, **more):
    return stored(target, size, reason, lifetime=None) | more


def write(path, rows):
    usual = {"method": "GET", "status": 200, "route": "", "result": "miss", "variant": None}
    lines = (
        {"time": f"2026-06-09T08:00:{number * 60 // len(rows):02}.000Z", "sent": row["size"]}
        | {"validator": None, "cache_control": None, "cookies": []}
        | usual
        | row
        for number, row in enumerate(rows)
    )
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


@pytest.fixture
def verdict_on(tmp_path):
    def verdict_on(rows, config="", capacity=None):
        (tmp_path / "site.toml").write_text(config)
        trace = load_trace(write(tmp_path / "log", rows))
        settings, room = (
            load_settings(tmp_path / "site.toml"),
            capacity and Capacity.parse(capacity),
        )
        return advise(Question(trace, settings, True, room, None, 1), 1, lambda *_: None)

    return verdict_on


def proposed(verdict):
    return [tomllib.loads(each["lines"]) for each in report.as_json(verdict)["findings"]]


def dropped_cookies(verdict):
    tables = (each.get("defaults", {}) for each in proposed(verdict))
    return {name for table in tables for name in table.get("ignore_cookies", ())}


def plain_visits():
    return [stored(f"/{n % 8}/") for n in range(40)]


def visits(*cookies, count=40, **more):
    return [unstored(f"/{n % 8}/", "cookie", cookies=cookies) | more for n in range(count)]


def timeless_site():
    pages = [unstored(f"/{n % 20}/", "no-freshness", 50_000) for n in range(200)]
    return pages + [stored("/a.css")] * 50


def test_a_change_is_weighed_at_the_capacity_that_suffices_after_it(verdict_on):
    verdict = verdict_on(timeless_site())
    advice = report.as_json(verdict)
    (found,) = advice["findings"]
    assert (advice["capacity"], found["capacity"], found["gain"]) == ("4KiB", "1MiB", 180 / 250)
    assert "needs a larger capacity, of 1 MiB" in str(report.blocks(verdict))


def test_a_capacity_that_was_given_is_kept(verdict_on):
    assert proposed(verdict_on(timeless_site(), capacity="8KiB")) == []
    (found,) = verdict_on(timeless_site(), capacity="64MiB").findings
    assert (str(found.capacity), found.gain) == ("64MiB", 180 / 250)


def test_changes_that_gain_only_together_are_one_proposal_without_needless_parts(verdict_on):
    rows = [*visits("_ga", count=200), unstored("/0/?gclid=1", "no-freshness")]
    assert proposed(verdict_on(rows)) == [{"defaults": {"ignore_cookies": ["_ga"], "ttl": "5m"}}]


def test_a_cookie_that_changes_no_answer_is_dropped_and_its_companions_are_not(verdict_on):
    rows = plain_visits() + visits("seen_popup") + visits("seen_popup", "k", size=1007)
    verdict = verdict_on(rows + visits("seen_popup", "PHPSESSID"), TTL)
    assert dropped_cookies(verdict) == {"seen_popup"}
    assert [(f.proposal.safe, f.gain) for f in verdict.findings] == [(False, 40 / 160)]
    assert sorted(verdict.withheld) == [
        "Dropping the cookie `PHPSESSID`: its name suggests a session.",
        "Dropping the cookie `k`: the answers differ with it.",
    ]


def test_a_cookie_that_everybody_has_is_dropped_only_if_it_is_a_consent_banners(verdict_on):
    assert dropped_cookies(verdict_on(visits("CookieConsent"), TTL)) == {"CookieConsent"}
    assert dropped_cookies(verdict_on(visits("k"), TTL)) == set()


def test_a_cookie_that_splits_variants_is_dropped(verdict_on):
    rows = [stored(f"/{n % 8}/", cookies=["k"], variant=f"v{n}") for n in range(40)]
    assert dropped_cookies(verdict_on([r | {"variant": "p"} for r in plain_visits()] + rows)) == {
        "k"
    }


@pytest.mark.parametrize(
    "name", ["connect.sid", "remember_me", "csrftoken", "__Host-x", "pll_language", "unnamed", "a*"]
)
def test_some_names_keep_a_cookie_though_the_answers_are_alike(verdict_on, name):
    assert dropped_cookies(verdict_on(plain_visits() + visits(name), TTL)) == set()


@pytest.mark.parametrize("name", ["k", "cookie_consent"])
@pytest.mark.parametrize(
    ("without", "with_it"),
    [
        ([stored("/me")], [unstored("/me", "cookie", 1001)] * 3),
        ([stored("/me")], [unstored("/me", "private")] * 3),
        ([unstored("/me", "status", status=302)], [unstored("/me", "cookie")]),
        ([unstored("/me", "set-cookie")], [unstored("/me", "cookie")] * 3),
    ],
    ids=["size", "private", "login", "set anew"],
)
def test_one_page_that_differs_keeps_a_cookie(verdict_on, name, without, with_it):
    rows = plain_visits() + visits(name) + without + [r | {"cookies": [name]} for r in with_it]
    assert dropped_cookies(verdict_on(rows, TTL)) == set()


def test_an_analytics_cookie_that_changes_the_pages_is_kept(verdict_on):
    assert dropped_cookies(verdict_on(plain_visits() + visits("_ga"), TTL)) == {"_ga"}
    assert dropped_cookies(verdict_on(plain_visits() + visits("_ga", size=900), TTL)) == set()


def reloaded_now_and_then(target, size=1000):
    return [stored(target, size)] * 16 + [stored(target, size, "reload")] * 4


def test_visitors_reloads_may_be_ignored(verdict_on):
    rows = reloaded_now_and_then("/news/") + reloaded_now_and_then("/news/", 1200)
    assert proposed(verdict_on(rows)) == [{"defaults": {"ignore_reload": True}}]


@pytest.mark.parametrize(
    "rows",
    [
        reloaded_now_and_then("/el9/repodata/repomd.xml"),
        reloaded_now_and_then("/list.txt") + reloaded_now_and_then("/list.txt.sig"),
        [stored("/updates/current", reason="reload")] * 20,
        reloaded_now_and_then("/catalog.bin") + reloaded_now_and_then("/catalog.bin", 1200),
    ],
    ids=["index", "signed", "always reloaded", "republished"],
)
def test_reloads_that_a_program_needs_are_ignored_for_static_files_only(verdict_on, rows):
    verdict = verdict_on(rows + reloaded_now_and_then("/a.css"))
    (found,) = proposed(verdict)
    assert (list(found), "*.css" in found["routes"][0]["path"]) == (["routes"], True)
    assert f"cache: {rows[-1]['target']} is " in verdict.withheld[0]
    assert proposed(verdict_on(rows)) == []


def test_a_parameter_that_grants_access_is_kept(verdict_on):
    assert proposed(verdict_on([stored(f"/a.pdf?X-Amz-Signature={n}") for n in range(30)])) == []


@pytest.mark.parametrize(("tracked", "listed"), [(9, False), (10, True)])
def test_a_gain_of_under_a_point_is_left_out(verdict_on, tracked, listed):
    rows = [stored("/")] * (1000 - tracked) + [stored(f"/?gclid={n}") for n in range(tracked)]
    assert bool(proposed(verdict_on(rows))) == listed


def test_every_proposal_that_can_give_a_wrong_page_says_how_in_every_output(tmp_path):
    rows = plain_visits() + visits("_ga") + visits("seen_popup") + reloaded_now_and_then("/")
    rows += [stored(f"/?{name}={n}") for name in ("gclid", "ref") for n in range(20)]
    rows += [stored(f"/{n}?{query}") for n in range(20) for query in ("a=1&b=2", "b=2&a=1")]
    rows += [
        unstored("/t", "no-freshness"),
        unstored("/a.js", "set-cookie", cache_control="max-age=99"),
    ] * 20
    log = write(tmp_path / "log", rows)
    advice = cli_json("advise", log, "--html", tmp_path / "page.html")
    found = [*advice["findings"], advice["all_safe_findings"]]
    outputs = cli("advise", log).stdout, html.unescape((tmp_path / "page.html").read_text())
    assert {each["lines"].split("\n")[-1].split()[0] for each in found} == {
        *("ignore_query", "ignore_cookies", "sort_query"),
        *("ttl", "ignore_reload", "drop_set_cookie"),
    }
    for each in found:
        risks = re.findall(
            r"# Risk: (.*)", each["lines"].replace("\n# ", " ").replace(" Risk:", "\n# Risk:")
        )
        assert " ".join(risks) == each["risk"]
        assert all(each["lines"] in output for output in outputs)


def test_a_target_that_is_named_as_a_reason_stays_text(verdict_on):
    verdict = verdict_on([stored("/<b>", reason="reload")] * 20)
    page = render_page("", "", report.blocks(verdict), []).decode()
    assert ("cache: /&lt;b&gt; is reloaded" in page, "<b>" in page) == (True, False)


def test_capacity_is_advised_for_bytes_too(verdict_on):
    rows = [stored(f"/{n % 5}") for n in range(2000)] + [stored("/film", 12_000_000)] * 6
    verdict = verdict_on(rows)
    advice, said = report.as_json(verdict), " ".join(report.sentences(verdict))
    assert (advice["enough_capacity"], advice["enough_capacity_for_requests"]) == ("16MiB", "1MiB")
    assert ("Bytes gain up to a capacity of 16 MiB" in said, "little use" in said) == (True, False)
    short = verdict_on(rows, capacity="2MiB")
    assert proposed(short) == [{"capacity": "16MiB"}]
    assert short.findings[0].byte_gain == pytest.approx(60 / 74)


SIGNED = "?X-Amz-Date=1&X-Amz-Signature="


@pytest.mark.parametrize(
    ("row", "keys"),
    [
        (lambda n: stored(f"/{n % 30}/", 60_000), {"compress": True}),
        (lambda n: stored(f"/{n % 30}/", 60_000, variant="gzip"), None),
        (lambda n: stored(f"/{n % 30}.jpg", 60_000), None),
        (lambda n: unstored(f"/{n % 5}.zip", "authorization"), {"check_access": True}),
        (lambda n: unstored(f"/{n}.zip", "authorization"), None),
        (
            lambda n: stored(f"/{n % 5}.zip{SIGNED}{n}"),
            {"check_access": True, "credential_query": ["X-Amz-*"]},
        ),
        (lambda n: unstored("/", "cookie", cookies=["lang", "session"]), {"key_cookies": ["lang"]}),
        (lambda n: unstored("/", "cookie", cookies=["user_lang_token"]), None),
        (
            lambda n: unstored(f"/{n % 5}.zip", "status", status=307),
            {"follow_redirects": ["files.example.com"]},
        ),
        (lambda n: unstored("/account/", "status", status=302), None),
    ],
)
def test_keys_whose_gain_no_log_can_tell_are_suggested_where_they_apply(verdict_on, row, keys):
    rows = list(map(row, range(60)))
    found = report.as_json(verdict_on(rows))["suggestions"]
    assert [tomllib.loads(each["lines"])["defaults"] for each in found] == [keys] * bool(keys)
    for each in found:
        assert not verdict_on(rows, each["lines"]).suggestions
