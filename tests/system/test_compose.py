import json
import math
import re
import subprocess
from pathlib import Path

import pytest
import redis
import yaml

import parsicache
from deploy.grafana import generate
from deploy.grafana.panels import TOTALS
from policies.colours import colour_of
from policies.registry import POLICIES
from tests.support.compose import Compose, compose_config, dashboard_expressions, mounts
from tests.support.needs import ROOT, program
from tests.support.processes import eventually, fetch

DEPLOY = ROOT / "deploy/prometheus"
OURS = ("origin", "oracle", "proxy")


@pytest.mark.parametrize(
    "overrides",
    [(), *((f"docker-compose.{name}.yml",) for name in ("scale", "compare", "example"))],
)
def test_every_service_is_pinned_checked_and_published_on_loopback_only(overrides):
    services = compose_config("docker-compose.yml", *overrides)
    assert set(services) >= {*OURS, "loadgen", "redis", "prometheus", "grafana"}
    assert [name for name, service in services.items() if "build" in service] == ["origin"]
    for service in services.values():
        assert service["healthcheck"]["test"]
        assert re.search(r"^parsicache:local$|:v?\d+\.\d+\.\d+", service["image"])
        assert all(str(port).startswith("127.0.0.1:") for port in service.get("ports", ()))
        for source, _ in mounts(service):
            assert source in ("cache", "state") or Path(source).exists()
    assert re.search(r"^USER [1-9]", (ROOT / "Dockerfile").read_text(), re.MULTILINE)


@pytest.mark.parametrize(
    ("variables", "file", "mebibytes"),
    [
        ({}, None, 756),
        ({"PARSICACHE_CAPACITY": "1.5 GiB"}, None, 3328),
        ({"PARSICACHE_CAPACITY": "1048576B"}, None, 258),
        ({"PARSICACHE_CAPACITY": "2GB"}, 'capacity = "1MiB"', 4071),
        ({}, '# capacity = 1\n  capacity="1GiB"  # 5 more', 2304),
        ({}, "capacity = 1_000\r", 1256),
        ({}, "[defaults.request_headers]\ncapacity = '9GiB'", 768),
        ({"PARSICACHE_REDIS_MEMORY": "64mb"}, None, 64),
    ],
)
def test_the_memory_of_redis_fits_the_capacity(processes, tmp_path, variables, file, mebibytes):
    if file is not None:
        (tmp_path / "site.toml").write_text(file + "\n")
        variables = variables | {"PARSICACHE_CONFIG": str(tmp_path / "site.toml")}
    stack = Compose(processes, compose_config("docker-compose.yml", **variables))
    stack.redis()
    assert redis.Redis(stack.hosts["redis"]).info()["maxmemory"] == mebibytes * 2**20


def test_the_dashboard_file_is_the_generators_output():
    assert generate.OUTPUT.read_text() == generate.render()


def test_every_panel_has_a_unit_and_a_sentence_of_help():
    panels = [p for p in json.loads(generate.OUTPUT.read_text())["panels"] if p["type"] != "row"]
    assert len(panels) >= 12
    assert all(
        p["fieldConfig"]["defaults"]["unit"] and p["description"].endswith(".") for p in panels
    )


def test_a_policy_has_its_own_colour_on_the_dashboard():
    panels = {p["title"]: p for p in json.loads(generate.OUTPUT.read_text())["panels"]}
    legends = {legend: name for name in POLICIES for legend in (name, f"this cache, {name}")}
    legends |= {"Belady, exact": "belady", "lower bound, estimated": "lower-bound"}
    del legends["belady"], legends["this cache, belady"]
    for legend, name in legends.items():
        colours = [
            setting["value"]["fixedColor"]
            for override in panels["This policy against the shadows"]["fieldConfig"]["overrides"]
            for setting in override["properties"]
            if setting["id"] == "color" and re.match(override["matcher"]["options"][1:-1], legend)
        ]
        assert colours == [colour_of(name)]


def promtool(*arguments, **options):
    done = subprocess.run(
        [program("promtool"), *arguments], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_alerts_pass_their_unit_tests():
    promtool("test", "rules", DEPLOY / "alerts.test.yml")


def test_the_composed_services_fill_the_dashboard(processes):
    variables = {"TRACE": "synthetic:requests=2500", "CAPACITY": "120", "BUDGET": "4"}
    variables |= {"RATE": "250", "LOOP": "false"}
    services = compose_config(
        "docker-compose.yml", **{f"PARSICACHE_{name}": value for name, value in variables.items()}
    )
    stack = Compose(processes, services)
    stack.prometheus()
    stack.redis()
    for name in OURS:
        stack.up(name)
        eventually(lambda name=name: stack.healthy(name))
    eventually(lambda: stack.query("sum(up)") == [2])
    loadgen = stack.up("loadgen")
    assert stack.healthy("loadgen")
    for title, expression in dashboard_expressions():
        eventually(lambda e=expression: any(0 < abs(v) < math.inf for v in stack.query(e)))
        assert not stack.query(expression, "another-proxy"), title
    assert loadgen.process.wait(120) == 0, loadgen.log.read_text()

    found = re.search(r"([\d,]+) hits, ([\d,]+) misses, 0 errors", loadgen.log.read_text())
    hits, misses = (int(number.replace(",", "")) for number in found.groups())
    eventually(lambda: stack.query("sum(parsicache_requests_total)") == [2500])
    eventually(lambda: stack.query("sum(parsicache_observed_accesses_total)") == [2500])
    assert stack.query('parsicache_requests_total{result="hit"}') == [hits]
    assert stack.query('parsicache_requests_total{result="miss"}') == [misses]
    assert stack.query("parsicache_budget") == [4]
    assert stack.query("parsicache_capacity") == [120]
    assert stack.query("parsicache_policy_misses_total") == [misses]
    for rule in yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"][0]["rules"]:
        assert stack.query(rule["expr"]) == [], rule["alert"]
        for name in re.findall(r"parsicache_\w+", rule["expr"]):
            assert stack.query(name), f"{rule['alert']} reads {name}"
    for url in (f"{stack.hosts['proxy']}:8081", f"{stack.hosts['oracle']}:8082"):
        promtool("check", "metrics", input=fetch(f"http://{url}/metrics"))


def test_the_dashboard_opens_with_the_simulators_figures_for_each_run_on_a_kept_store(processes):
    def services(**variables):
        variables |= {"capacity": 120, "limit": 1500, "loop": "false", "rate": 5000}
        named = {f"PARSICACHE_{name.upper()}": str(value) for name, value in variables.items()}
        return compose_config("docker-compose.yml", **named)

    stack = Compose(processes, services())
    stack.prometheus()
    stack.redis()
    for name in ("origin", "oracle"):
        stack.up(name)
        eventually(lambda name=name: stack.healthy(name))
    headlines = [expression for panel in TOTALS for expression in panel.series.values()]
    for variables in ({"budget": 8}, {"budget": 2, "seed": 5}, {"policy": "pooled-query"}):
        stack.services = services(**variables)
        proxy = stack.up("proxy")
        eventually(lambda: stack.healthy("proxy"))
        loadgen = stack.up("loadgen")
        assert loadgen.process.wait(60) == 0, loadgen.log.read_text()
        trace = parsicache.load_trace("synthetic", limit=1500)
        predictor = None if "policy" in variables else "rate"
        run = parsicache.simulate(trace, capacity=120, predictor=predictor, **variables)
        lru = parsicache.simulate(trace, capacity=120, policy="lru")
        expected = [run.misses, run.optimal_misses, run.queries, run.misses / run.optimal_misses]
        wanted = pytest.approx([*expected, run.competitive_ratio, 1 - run.misses / lru.misses])
        eventually(lambda w=wanted: [v for each in headlines for v in stack.query(each)] == w)
        proxy.stop()


def test_a_change_of_any_variable_starts_every_replay_anew():
    for files in (["docker-compose.yml"], ["docker-compose.yml", "docker-compose.compare.yml"]):
        texts = "".join((ROOT / file).read_text() for file in files)
        names = sorted(set(re.findall(r"\$\{(PARSICACHE_\w+)", texts)))
        values = {name: f"./{number}-changed" for number, name in enumerate(names)}
        values["PARSICACHE_PUBLISH"] = "127.0.0.1:9999"
        for name, service in compose_config(*files, **values).items():
            if name.startswith("loadgen"):
                assert [v for v in values.values() if v.lstrip("./") not in str(service)] == []
