"""curl and a browser, through the proxy, against nginx."""

import random
import subprocess

import pytest

from tests.support.browser import chromium, console_errors
from tests.support.needs import program
from tests.support.peers import start_nginx
from tests.support.processes import eventually, metric

BLOB = random.Random(1).randbytes(700_000)
PAGE = '<!doctype html><link rel="icon" href="data:,"><script src="app.js"></script>'
SCRIPT = (
    """
fetch("/blob.bin", {headers: {Range: "bytes=10-12"}, cache: "no-store"})
  .then(async r => document.title = r.status + " " + new Uint8Array(await r.arrayBuffer()));
"""
    + "// padding, so that it is worth compressing\n" * 200
)


@pytest.fixture
def proxy(processes, tmp_path, store_url):
    (site := tmp_path / "site" / "docs").mkdir(parents=True)
    (site / "index.html").write_text(PAGE)
    (site / "app.js").write_text(SCRIPT)
    (site.parent / "blob.bin").write_bytes(BLOB)
    settings = "types { text/html html; text/javascript js; } expires 1h;"
    settings += "gzip on; gzip_vary on; gzip_proxied any; gzip_types text/javascript;"
    origin = start_nginx(processes, f"root {site.parent}; {settings}")
    return processes.proxy(origin.url, "--store", store_url, "--store-timeout", "5s")


def curl(*arguments):
    command = [program("curl"), "-sS", "--noproxy", "*", "-D", "/dev/stderr", *arguments]
    done = subprocess.run(command, capture_output=True, check=True)
    return done.stderr.decode(), done.stdout


def test_curl(proxy):
    for status in ("stored", "; hit"):
        for options in (["--compressed"], []):
            head, body = curl(*options, f"{proxy.url}/docs/app.js")
            assert (body.decode(), status in head, "gzip" in head) == (SCRIPT, True, bool(options))
    for expected in ("stored", "; hit"):
        head, body = curl("--range", "100-199999", f"{proxy.url}/blob.bin")
        assert (body, " 206 " in head, expected in head) == (BLOB[100:200_000], True, True)
        assert curl(f"{proxy.url}/blob.bin")[1] == BLOB
    head, body = curl("--location", f"{proxy.url}/docs")
    assert (body.decode(), head.count("Via: 1.1 parsicache")) == (PAGE, 2)


def test_a_browser(proxy, tmp_path):
    curl(f"{proxy.url}/blob.bin")
    with chromium(tmp_path) as browser:
        for _ in range(2):
            browser.execute_cdp_cmd("Network.clearBrowserCache", {})
            browser.get(f"{proxy.url}/docs")
            eventually(lambda: browser.title == "206 " + ",".join(map(str, BLOB[10:13])))
        assert not console_errors(browser)
    assert metric(proxy.admin, "parsicache_requests_total", result="hit") >= 2
