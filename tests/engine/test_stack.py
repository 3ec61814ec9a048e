"""The compose files on a real Docker engine: `make test-compose`. Their ports must be free."""

import json
import math
import random
import sys
import time
import zipfile
from datetime import datetime, timedelta
from functools import partial

import pytest

import parsicache
from tests.engine.docker import Stack, docker, host_address, succeeds
from tests.support.bucket import serving_bucket
from tests.support.compose import dashboard_expressions
from tests.support.models import Model
from tests.support.needs import ROOT
from tests.support.processes import PARSICACHE, cli, fetch, free_port, metric
from tests.support.trips import trips, zipped

pytestmark = pytest.mark.timeout(1500)

ADMINS = [f"http://127.0.0.1:{port}" for port in (8081, 8091, 8092)]
STATIONS = random.Random(1).choices(range(120), [1 / n for n in range(1, 121)], k=1500)


@pytest.fixture(scope="module", autouse=True)
def no_image():
    """So that the first `up` must build this checkout, as on a new machine."""
    succeeds("image", "rm", "--force", "parsicache:local")


@pytest.fixture
def bucket():
    times = (datetime(2018, 8, 1) + timedelta(minutes=3 * n) for n in range(len(STATIONS)))
    month = trips(*zip(map(str, times), STATIONS, strict=True))
    july = trips(*(("2018-07-01 00:00:00", station) for station in STATIONS[::-1]))
    archive = zipped(
        {
            "2018/7_July/201807-citibike-tripdata_1.csv": july,
            "2018/8_August/201808-citibike-tripdata_1.csv": month,
        }
    )
    with serving_bucket({"2018-citibike-tripdata.zip": archive}, host_address()) as server:
        server.listings = []
        server.fault = lambda _, url: server.listings.append(url) if url.query else None
        url = f"http://host.docker.internal:{server.server_port}/tripdata/"
        server.variables = {"trace": "citibike:2018-08", "citibike_url": url}
        yield server


def assert_proxy_works(stack, admin):
    def read(name, **labels):
        return metric(admin, f"parsicache_{name}", **labels)

    stack.wait(lambda: read("store_up") and json.loads(fetch(f"{admin}/stats"))["oracle"])
    goal = read("requests_total", result="hit") + 50
    stack.wait(lambda: read("requests_total", result="hit") > goal)
    stack.wait(lambda: read("store_up") == read("oracle_up") == 1)


def assert_it_works(stack, names):
    """Each proxy gets new hits, has its store and its oracle, and is seen by Prometheus."""
    began = time.time()
    for admin in ADMINS[: len(names)]:
        assert_proxy_works(stack, admin)
    for name in ("parsicache_requests_total", "parsicache_optimal_misses_total"):
        fresh = f"timestamp({name}) > {began}"
        stack.wait(lambda fresh=fresh: set(stack.by_proxy(fresh)) == set(names))


def assert_it_survives_restarts(stack, names):
    for service in stack.services:
        stack.compose("restart", service)
        assert_it_works(stack, names)
    stack.compose("stop")
    stack.compose("start", *stack.services)
    assert_it_works(stack, names)
    stack.wait_until_healthy()


def test_the_base_stack_downloads_once_survives_restarts_and_keeps_its_model(bucket):
    with Stack(policy="pooled-query", capacity=40, **bucket.variables) as stack:
        stack.compose("up", "--detach", *stack.services)
        assert_it_works(stack, ["proxy"])
        ours = ("origin", "oracle", "proxy", "loadgen")
        assert len({stack.inspect(service)["Image"] for service in ours}) == 1
        assert metric(ADMINS[0], "parsicache_kernels_info", state="compiled") == 1
        assert "compiled kernels" in stack.compose("logs", "oracle")
        assert not succeeds("exec", stack.container("proxy"), "sh", "-c", "command -v cc")
        limit = docker("exec", stack.container("redis"), "redis-cli", "config", "get", "maxmemory")
        assert int(limit.split()[1]) == 296 * 2**20
        for _, expression in dashboard_expressions():
            stack.wait(lambda e=expression: any(map(math.isfinite, stack.by_proxy(e).values())))
        assert_it_survives_restarts(stack, ["proxy"])

        stack.compose("down")
        stack.compose("up", "--detach", *stack.services)
        assert_it_works(stack, ["proxy"])
        assert "resumes from a saved model" in stack.compose("logs", "oracle")
        assert len(bucket.listings) == 1


def assert_it_gives(stack, expected):
    """The replay ends, and Prometheus then has the figures of this simulation."""
    assert docker("wait", stack.container("loadgen")) == "0"
    wanted = {
        "compared_accesses": expected.requests,
        "compared_misses": expected.misses,
        "policy_misses": expected.misses,
        "compared_queries": expected.queries,
        "compared_evictions": expected.evictions,
        "optimal_misses": expected.optimal_misses,
    }
    for name, count in wanted.items():
        stack.wait(lambda n=name, c=count: stack.by_proxy(f"parsicache_{n}_total") == {"proxy": c})


def simulated(bucket, tmp_path, limit=None, **options):
    url = f"http://{host_address()}:{bucket.server_port}/tripdata/"
    load = partial(parsicache.load_trace, citibike_url=url, cache_dir=tmp_path)
    trace = load("citibike:2018-08", limit=limit)
    if "policy" not in options:
        options.setdefault("predictor", "rate")
    if "history" in options:
        options["history"] = load(options["history"])
    return parsicache.simulate(trace, capacity=40, **options)


def test_each_run_with_a_changed_variable_gives_the_simulators_figures(bucket, tmp_path):
    with Stack(capacity=40, **bucket.variables) as stack:
        stack.compose("up", "--detach", *stack.services)
        assert_it_works(
            stack, ["proxy"]
        )  # This replay is still looping when the next is asked for.
        runs = [{"budget": 8}, {"budget": 2}, {"history": "citibike:2018-07"}]
        runs.append({"policy": "pooled-query", "seed": 3, "limit": 1200})
        for changed in (*runs, runs[-1]):
            pace = {"speed": 100_000, "delay": "2ms", "oracle_timeout": "3s"}
            stack.variables = bucket.variables | pace | changed | {"capacity": 40, "loop": "false"}
            stack.compose("up", "--detach", *stack.services)
            assert_it_gives(stack, simulated(bucket, tmp_path, **changed))


def test_the_example_gives_the_simulators_figures(bucket, processes, tmp_path):
    port = free_port()
    processes.start(
        [sys.executable, ROOT / "examples/citibike/model.py", f"127.0.0.1:{port}"], port
    )
    model = {"predictor": f"http://127.0.0.1:{port}/", "describe_requests": True}
    with Stack("example", capacity=40, citibike_url=bucket.variables["citibike_url"]) as stack:
        stack.compose("up", "--detach", *stack.services)
        assert_it_gives(stack, simulated(bucket, tmp_path, **model))


def test_a_folder_of_plug_ins_gets_its_own_requirements(bucket, tmp_path):
    (folder := tmp_path / "plugins").mkdir()
    with zipfile.ZipFile(folder / "weights-1-py3-none-any.whl", "w") as wheel:
        wheel.write(ROOT / "tests/support/models.py", "weights.py")
        wheel.writestr(
            "weights-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: weights\nVersion: 1\n"
        )
        wheel.writestr("weights-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr("weights-1.dist-info/RECORD", "")
    (folder / "requirements.txt").write_text("./weights-1-py3-none-any.whl\n")
    (folder / "mine.py").write_text("from weights import Model\n")
    model = {"predictor": "mine:Model:load=3", "describe_requests": "true", "plugin_dir": folder}
    with Stack(capacity=40, loop="false", rate=1000, **model, **bucket.variables) as stack:
        stack.compose("up", "--detach", *stack.services)
        assert_it_gives(stack, simulated(bucket, tmp_path, predictor=Model, describe_requests=True))


def test_a_site_on_the_host_is_cached_as_a_mounted_file_says(processes, tmp_path):
    port = free_port()
    processes.start([*PARSICACHE, "origin", "--listen", f"{host_address()}:{port}"])
    settings = cli("config", "init", "--origin", f"http://host.docker.internal:{port}").stdout
    (file := tmp_path / "site.toml").write_text(settings.replace("# capacity", "capacity"))
    for store in ("", "disk:///var/cache/parsicache"):
        with Stack(config=file, store=store, predictor="mean") as stack:
            stack.compose("up", "--detach", "proxy")
            stack.wait(lambda: metric(ADMINS[0], "parsicache_store_up"))
            for campaign in range(3):
                fetch(f"http://127.0.0.1:8080/objects/a?utm_campaign={campaign}")
            assert metric(ADMINS[0], "parsicache_requests_total", result="hit") == 2
            assert metric(ADMINS[0], "parsicache_capacity") == 2**30
            assert not stack.container("loadgen")
            stack.compose("restart", "proxy")
            stack.wait(lambda: metric(ADMINS[0], "parsicache_entries") == 1)


def test_the_cluster_survives_restarts_new_addresses_and_a_replaced_node():
    names, nodes = ["proxy", "proxy-2"], ["redis", "redis-2", "redis-3"]

    def identities():
        command = ("redis-cli", "cluster", "myid")
        return [docker("exec", stack.container(node), *command) for node in nodes]

    with Stack("scale", trace="synthetic:stations=200") as stack:
        stack.compose("up", "--detach", *stack.services)
        assert_it_works(stack, names)
        formed = identities()
        assert_it_survives_restarts(stack, names)

        # The engine gives out the lowest free address, so the order of starting decides.
        by_address = sorted(nodes, key=lambda node: tuple(map(int, stack.address(node).split("."))))
        addresses = [stack.address(node) for node in nodes]
        stack.compose("stop")
        for service in ("origin", "oracle", "prometheus", *reversed(by_address)):
            docker("start", stack.container(service))
        stack.compose("start", *stack.services)
        assert [stack.address(node) for node in nodes] != addresses
        assert_it_works(stack, names)
        stack.wait_until_healthy()
        assert identities() == formed

        docker("rm", "--force", "--volumes", stack.container("redis-2"))
        stack.compose("up", "--detach", "--no-deps", "redis-2")
        stack.wait(lambda: "cluster.sh reset" in stack.compose("logs", "cluster"))
        assert len(set(identities()) & set(formed)) == 2
        reset = ("sh", "/scripts/cluster.sh", "reset", *(f"{node}:6379" for node in nodes))
        docker("exec", stack.container("cluster"), *reset)
        assert not set(identities()) & set(formed)
        assert_it_works(stack, names)
        stack.wait_until_healthy()


def test_three_policies_get_the_same_replay_and_the_dashboard_compares_them(bucket):
    names = ["adaptive-query", "pooled-query", "lru"]
    with Stack("compare", capacity=40, loop="false", **bucket.variables) as stack:
        stack.compose("up", "--detach", *stack.services)
        everything = dict.fromkeys(names, len(STATIONS))
        stack.wait(lambda: stack.by_proxy("parsicache_observed_accesses_total") == everything)
        stack.wait(lambda: stack.by_proxy("parsicache_accesses_total") == everything)
        assert len(bucket.listings) == 1
        trace = parsicache.Trace.of(map(str, STATIONS))
        lru = parsicache.simulate(trace, capacity=40, policy="lru")
        misses = stack.by_proxy("parsicache_policy_misses_total")
        assert misses["pooled-query"] < misses["lru"] == lru.misses
        optimum = stack.by_proxy("parsicache_optimal_misses_total")
        assert optimum == dict.fromkeys(names, lru.optimal_misses)
        compared = [e for title, e in dashboard_expressions() if title.startswith("Misses over")]
        assert compared
        for expression in compared:
            figures = stack.by_proxy(expression)
            assert set(figures) == set(names) and all(map(math.isfinite, figures.values()))

        stack.variables["loop"] = "true"
        stack.compose("up", "--detach", *stack.services)
        assert_it_survives_restarts(stack, names)
