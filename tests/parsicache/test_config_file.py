"""Reading and checking the file, and its place among flags and the environment."""

import re
from dataclasses import fields

import click
import pytest

from parsicache.cli.config import load_config
from parsicache.cli.proxy import command
from parsicache.cli.proxy_options import sources_of
from parsicache.config.schema import ORIGIN_KEYS, ROUTE_KEYS
from parsicache.config.starters import APPLICATIONS, starter_text
from policies.errors import InputError
from proxy.config.router import Router
from proxy.config.settings import RouteSettings
from proxy.upstream.settings import OriginSettings
from tests.support.processes import cli

APP = '[origins.app]\nservers = ["http://a"]\n'


def routes(*bodies):
    return "".join(f"[[routes]]\n{body}\n" for body in bodies)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('capacty = "1GiB"', "capacty: unknown key; did you mean `capacity`?"),
        ("preserve-host = true", "did you mean `preserve_host`?"),
        ("[default]", "did you mean `defaults`?"),
        ('ttl = "1s"', "ttl: unknown key here; it belongs under `[defaults]`"),
        (APP + 'listen = "a:1"', "origins.app.listen: unknown key here; it belongs at the top"),
        ('[defaults]\npath = "/"', "it belongs under `[[routes]]`"),
        ("listen = 8080", "listen: it must be a list or text in quotes, not a whole number"),
        ('listen = "*:80"', "listen: '*:80' is not an address"),
        ('listen = "a:1,a:2"', "listen: 'a:1,a:2' is not an address"),
        ('listen = "::1"', "listen: '::1' is not an address"),
        (f'listen = "proxy+unix:///a"\ntrusted_proxies = "10.0.0.1"\n{APP}', "count as 127.0.0.1"),
        ("listen = []", "listen: it is an empty list"),
        ('listen = ["unix://run/a"]', "listen: 'unix://run/a' is not an address such as"),
        (f'listen = ["https://[::]:443"]\n{APP}', "listen: an https:// address needs tls_cert"),
        (f'listen = "proxy+http://a:80"\n{APP}', "listen: a proxy+ address needs trusted_proxies"),
        (f'listen = ["a:80", "http://a:80"]\n{APP}', "listen: a:80 is given twice"),
        ('purge_group = "http://a"', "purge_group: it is not a URL of Redis"),
        ('tag_fields = ["X Tags"]', "tag_fields: 'X Tags' is not the name of a field"),
        (APP + 'server_name = "a.test:443"', "origins.app.server_name: 'a.test:443' is not a host"),
        (routes('key_headers = ["X-*"]'), "routes[1].key_headers: 'X-*' is not the name of a"),
        (routes('key_headers = "Host"'), "does not get a visitor's own Host; `preserve_host`"),
        (routes('key_cookies = "lang=de"'), "routes[1].key_cookies: 'lang=de' can never match"),
        (routes('follow_redirects = "*"'), "follow_redirects: '*' would let a redirect lead"),
        (routes('follow_redirects = "*:80"'), "follow_redirects: '*:80' would let a redirect"),
        (routes('follow_redirects = "https://a.test"'), "without a scheme or a path"),
        (APP + routes('credential_query = "sig"'), "credential_query: it needs `check_access"),
        (
            APP + routes('check_access = true\nrequest_headers = { authorization = "x" }'),
            "routes[1].check_access: the origin cannot check a visitor",
        ),
        ('preserve_host = "yes"', "preserve_host: it must be true or false"),
        ("max_entries = true", "max_entries: it must be a whole number"),
        ("max_entries = 0", "max_entries: 0 is not in the range"),
        ('access_log_format = "jsno"', "did you mean `json`?"),
        ('purge_from = ["localhost"]', "purge_from: 'localhost' is not an address"),
        ('access_log = "C:\\new"', "access_log: 'C:\\new' has a control character"),
        ("capacity = 1GiB", "(at line 1, column 13), in the value of `capacity`"),
        ("[routes]", "with two brackets"),
        ("[origin.app]", "did you mean `[origins.NAME]`?"),
        ("[origins.app]", "origins.app: it has no `servers`"),
        ('[origins.app]\nservers = ["a:80"]', "origins.app.servers: 'a:80' is not a URL"),
        ('origin = ["http://a/x", "http://b/y"]', "must all have the same path"),
        (APP + routes('origin = "ap"'), "routes[1].origin: no origin is named `ap`; did you mean"),
        (APP + APP.replace("app", "b") + routes('path = "/"'), "routes[1]: it names no `origin`"),
        (routes("ttl = 60"), "routes[1].ttl: '60' is not a duration with a unit"),
        (routes('ttl = { 2xx = "1s" }'), "'2xx' is not a status"),
        (routes('ttl = { 304 = "1s" }'), "is never stored"),
        (routes("ignore_query = [1]"), "routes[1].ignore_query: it must be text"),
        (routes('ignore_query = "a,b"'), "give each name alone"),
        (routes('path = "admin/*"'), "did you mean `/admin/*`?"),
        (routes('path = "/s?q=*"'), "without its query"),
        (routes('path = "/a/../b"'), "is read as '/b'"),
        (routes('path = "*.{css,js}"'), "give a list"),
        (routes('path = "^/a"'), "regular expression"),
        (routes("path = []"), "empty list"),
        (routes('host = "https://a.test"'), "routes[1].host: 'https://a.test' can never match"),
        (routes('host = "a.test/shop"'), "without a scheme or a path"),
        (routes('path = "/a/*"', 'path = "/a/b*.css"'), "routes[2].path: it can never match"),
        (routes("", 'host = "a"'), "all of its requests go to routes[1]"),
        (
            routes('path = "/a*"', 'path = "/b*"', 'path = ["/a1", "/b1"]'),
            "routes[1] and routes[2]",
        ),
        (routes('request_headers = { A = "b\\r\\nC: d" }'), "control character"),
        (routes('response_headers = { Content-Length = "1" }'), "cannot be set"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_names_the_key_and_the_cause(tmp_path, text, message):
    (file := tmp_path / "site.toml").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)):
        load_config(file)


@pytest.mark.parametrize(
    "bodies",
    [
        ('path = "/a/b*"', 'path = "/a/*"', ""),
        ('path = "/a?"', 'path = "/a*"'),
        ('path = "*1*"', 'path = "/v[12]"'),
        ('host = "a"\npath = "/*"', 'path = "/x"'),
        ('path = "/a"', 'path = ["/a", "/b"]'),
        ('host = "*.a.test"', 'host = "a.test"'),
    ],
)
def test_routes_that_only_overlap_are_fine(tmp_path, bodies):
    (file := tmp_path / "site.toml").write_text(routes(*bodies))
    assert len(load_config(file).routes) == len(bodies)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = "# Für das Café\n" + APP + routes('path = "/café/*"\nttl = "1h"')
    (plain := tmp_path / "plain.toml").write_text(text, "utf-8")
    (saved := tmp_path / "saved.toml").write_text(text, encoding, newline="\r\n")
    assert load_config(saved).routes == load_config(plain).routes


def test_flags_win_over_the_environment_which_wins_over_the_file(tmp_path, monkeypatch):
    (file := tmp_path / "site.toml").write_text(
        'origin = "http://file"\nbudget = 1\nname = "file"\ncapacity = 7\n'
        '[defaults]\norigin_timeout = "1s"\n' + routes('path = "/own"\norigin_timeout = "3s"')
    )
    monkeypatch.setenv("PARSICACHE_BUDGET", "2")
    monkeypatch.setenv("PARSICACHE_NAME", "environment")
    flags = [
        "--config",
        str(file),
        "--budget",
        "3",
        "--origin",
        "http://flag",
        "--origin-timeout",
        "2s",
    ]
    config = sources_of(command.make_context("proxy", flags)).read().proxy_config()
    assert (config.budget, config.name, config.capacity.amount) == (3, "environment", 7)
    assert config.origins["default"].servers == ("http://flag",)
    assert [route.timeouts.head for route in Router(config).routes] == [3, 2]


def test_the_schema_has_every_setting():
    assert set(ROUTE_KEYS) == {field.name for field in fields(RouteSettings)}
    assert set(ORIGIN_KEYS) == {field.name for field in fields(OriginSettings)}
    flags = {each.name for each in command.params if isinstance(each, click.Option)}
    keys = sources_of(command.make_context("proxy", [])).option_keys
    assert flags - set(keys) == {"config", "supervised"}


def test_init_check_and_explain(tmp_path):
    (file := tmp_path / "site.toml").write_text(
        cli("config", "init", "--origin", "http://a").stdout
    )
    done = cli("config", "check", file, "--explain", "https://www.test/p?utm_source=x&id=1")
    assert "route: default\n" in done.stdout and "cache key: www.test/p?id=1\n" in done.stdout
    assert "passed through" in cli("config", "check", file, "--explain", "/x/../admin/").stdout
    file.write_text(file.read_text().replace("ignore_query", "ignore_querry"))
    for words in (("config", "check"), ("proxy", "--config")):
        done = cli(*words, file)
        assert (done.returncode, done.stderr.count("\n")) == (2, 1)
        assert "defaults.ignore_querry: unknown key; did you mean `ignore_query`?" in done.stderr


@pytest.mark.parametrize("application", APPLICATIONS)
@pytest.mark.parametrize("url", ["http://127.0.0.1:8000", "https://[::1]/a$b", "https://a.test/"])
def test_the_file_for_each_application_is_valid(tmp_path, application, url):
    (file := tmp_path / "site.toml").write_text(starter_text(application, [url]))
    assert load_config(file).origins


def test_the_file_for_apt_takes_repositories_that_overlap(tmp_path):
    urls = ["http://a", "http://a/d", "http://a:80/d/", "https://a/d//e", "http://a:81/x/../d"]
    (file := tmp_path / "site.toml").write_text(starter_text("apt", urls))
    routes_for = Router(config := load_config(file)).routes_for
    for host, path, server in [
        (b"a", b"/d/x", "http://a"),
        (b"a", b"/d/e/x", "https://a"),
        (b"a:81", b"/d/x", "http://a:81"),
    ]:
        assert config.origins[routes_for(host).place(path)[0].origin].servers == (server,)


def test_the_file_for_pypi_takes_the_url_that_pip_knows():
    assert 'origin = "https://a.test"\n' in starter_text("pypi", ["https://a.test/simple/"])


def test_explain_shows_the_key_without_credentials_and_what_else_is_in_it(tmp_path):
    keys = 'key_headers = "X-Country"\nkey_cookies = "lang"\ncompress = true\ncheck_access = true'
    keys += '\ncredential_query = "sig"\nfollow_redirects = "*.cdn.test"'
    (file := tmp_path / "site.toml").write_text(f'{APP}server_name = "a.test"\n{routes(keys)}')
    shown = cli("config", "check", file, "--explain", "/a?sig=secret&v=1").stdout
    assert "cache key: /a?v=1, with X-Country, the cookie lang\n" in shown
    assert "server name: a.test" in shown
    assert all(f"  {line.split()[0]} = " in shown for line in keys.splitlines())
