"""The manual against the product."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs import generate
from proxy.reporting.counters import MISS_CAUSES
from proxy.rules.reasons import Reason
from tests.support.compose import compose_config
from tests.support.needs import ROOT, program
from tests.support.processes import cli, fetch, free_port, metric

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def test_the_reference_is_the_generators_output():
    assert generate.OUTPUT.read_text() == generate.render()


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if "\nparsicache " in "\n".join(["", *blocks(p, "sh")])],
    ids=lambda p: p.name,
)
@pytest.mark.slow
def test_every_parsicache_command_shown_runs(page, tmp_path):
    if modules := blocks(page, "python"):
        (tmp_path / "mine.py").write_text(modules[0])
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("parsicache "):
            done = subprocess.run(
                line, shell=True, cwd=tmp_path, env=ENVIRONMENT, capture_output=True
            )
            assert done.returncode == 0, (line, done.stderr)


def test_the_readmes_steps_for_a_site_work(processes, tmp_path):
    """As written, but for the log's path and the addresses, which must be free ones."""
    origin, port = processes.parsicache("origin"), free_port()
    line = '192.0.2.1 - - [01/Aug/2024:00:00:00 +0000] "GET /%d HTTP/1.1" 200 900 "-" "curl"\n'
    (tmp_path / "access.log").write_text("".join(line % (n % 7) for n in range(50)))
    steps = blocks(PAGES[0], "text")[0].replace("/var/log/nginx/", "")
    advise, init, run = steps.replace("http://127.0.0.1:8000", origin.url).splitlines()
    options = {"shell": True, "cwd": tmp_path, "env": ENVIRONMENT, "text": True}
    assert "use --policy" in subprocess.check_output(advise, **options)
    subprocess.check_output(init, **options)
    addresses = ["--listen", f"127.0.0.1:{port}", "--admin", admin := f"127.0.0.1:{free_port()}"]
    proxy = processes.start([*run.split(), *addresses], port, env=ENVIRONMENT)
    assert fetch(f"{proxy.url}/objects/a") == fetch(f"{proxy.url}/objects/a?utm_source=mail")
    assert metric(f"http://{admin}", "parsicache_requests_total", result="hit") == 1


def test_the_readmes_compose_command_replays_citi_bike_at_the_addresses_shown():
    text = PAGES[0].read_text()
    ((variable, trace),) = re.findall(r"^(\w+)=(citibike:\S+) docker compose up$", text, re.M)
    services = compose_config("docker-compose.yml", **{variable: trace})
    assert trace in services["loadgen"]["command"]
    for name, service in (("Grafana", "grafana"), ("live page", "proxy")):
        address = re.search(rf"{name}\b[^<]*<http://([\d.:]+)", text)[1]
        assert any(str(port).startswith(f"{address}:") for port in services[service]["ports"])


def test_make_demo_prints_what_the_readme_shows():
    venv = ["ARGS=", f"VENV={sys.prefix}", f"--assume-old={sys.prefix}/.built"]
    printed = subprocess.check_output([program("make"), "-s", "demo", *venv], cwd=ROOT, text=True)
    (shown,) = blocks(PAGES[0], "console")
    # The learned model's row depends a little on whether the kernels are in use.
    for line in (line for line in shown.splitlines() if "learned" not in line):
        assert line in printed.splitlines()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_what_a_page_names_exists(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for path in re.findall(r"`(\w+/[\w/.-]+\.(?:py|yml|json|cfg))`", text):
        assert (ROOT / path).exists(), path
    known = generate.render() + (ROOT / "benchmarks/peers.py").read_text()
    for name in re.findall(r"`(parsicache_\w+|--[a-z-]+)", text):
        assert name in known, name
    tests = "".join(file.read_text() for file in (ROOT / "tests").rglob("test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests


def test_every_configuration_shown_is_valid(tmp_path):
    shown = [block for page in PAGES for block in blocks(page, "toml")]
    assert shown
    for block in shown:
        (file := tmp_path / "site.toml").write_text(block)
        assert cli("config", "check", file).returncode == 0, block


def test_every_cause_of_a_miss_is_explained():
    text = (ROOT / "docs/monitoring.md").read_text()
    assert all(f"`{cause}`" in text for cause in set(MISS_CAUSES) - set(Reason))


def test_every_bypass_reason_is_explained():
    assert all(f"`{reason}`" in (ROOT / "docs/http.md").read_text() for reason in Reason)


def test_the_steps_for_your_own_site_work(processes, tmp_path):
    """As written, but for the addresses, which must be free ones on loopback."""
    page, origin, port = ROOT / "docs/operating.md", processes.parsicache("origin"), free_port()
    init, line = blocks(page, "text")[0].replace("http://127.0.0.1:8000", origin.url).splitlines()
    options = {"shell": True, "cwd": tmp_path, "env": ENVIRONMENT, "text": True}
    subprocess.check_output(init, **options)
    words = line.replace("0.0.0.0:8080", f"127.0.0.1:{port}").split()
    proxy = processes.start(
        [*words, "--admin", "127.0.0.1:0", "--access-log", "FILE"], port, env=ENVIRONMENT
    )
    curl, advise = re.findall(r"`((?:curl|parsicache advise) .*?)`", page.read_text())
    program("curl")
    assert "Cache-Status: parsicache; fwd" in subprocess.check_output(
        curl.replace("URL", proxy.url), **options
    )
    proxy.stop()
    assert "use --policy" in subprocess.check_output(advise, **options)


@pytest.mark.slow
def test_the_steps_from_your_model_to_its_figures_work(processes, tmp_path):
    """As written, but for the model's port, which must be a free one, and for shorter traces."""
    page, port = ROOT / "docs/model.md", free_port()
    (tmp_path / "mine.py").write_text(blocks(page, "python")[0].replace("8000", str(port)))
    processes.start([sys.executable, "mine.py"], port, cwd=tmp_path)
    options = {"shell": True, "cwd": tmp_path, "env": ENVIRONMENT, "text": True}
    for line in blocks(page, "text")[0].replace("8000", str(port)).splitlines():
        shorter = f"{line.replace(' --limit 25000', '')} --limit 3000"
        assert f"127.0.0.1:{port}" in subprocess.check_output(shorter, **options)
    assert f"127.0.0.1:{port}" in (tmp_path / "report.html").read_text()
