"""A user's model behind the live stack, as a plug-in and behind HTTP."""

import json
import signal
import time
import urllib.error

import pytest

import parsicache
from tests.support.models import Model, answer_with, serving_model
from tests.support.needs import ROOT
from tests.support.processes import PARSICACHE, cli, cli_json, eventually, fetch, free_port

PLUG_IN = "tests.support.models:Model"
SLOW = pytest.mark.slow
TRACE = "synthetic:requests=300,stations=60"


@pytest.fixture
def server():
    with serving_model() as started:
        yield started


@pytest.fixture
def timed(tmp_path):
    rows = (f"{1_533_081_600.25 + 61 * n},{n * n % 41},{10 + n * n % 41}\n" for n in range(300))
    (path := tmp_path / "timed.csv").write_text("time,key,size\n" + "".join(rows))
    return path


def accesses_of(server):
    return [access for message in server.messages for access in message["accesses"]]


@pytest.mark.parametrize(
    "options",
    [("--capacity", 8), ("--capacity", "250B", "--describe-requests")],
    ids=["hashes", "names and times"],
)
def test_one_model_gives_one_result_as_a_plug_in_and_behind_http_simulated_and_live(
    server, timed, options
):
    runs = [
        cli_json("demo", "--trace", timed, *options, "--predictor", predictor, cwd=ROOT)
        for predictor in (PLUG_IN, server.url)
    ]
    assert all(run["equals_simulator"] and run["queries"] for run in runs)
    assert len({(run["misses"], run["queries"]) for run in runs}) == 1
    assert ("objects" in json.dumps(server.messages)) == ("--describe-requests" in options)


def test_a_model_is_built_once_and_the_replay_waits_for_it(processes, tmp_path):
    predictor = f"{PLUG_IN}:load=1,log={tmp_path}/builds"
    oracle = processes.parsicache("oracle", "--predictor", predictor, cwd=ROOT)
    options = ("--oracle", oracle.url, "--capacity", 8, "--allow-experiments")
    proxy = processes.proxy(processes.parsicache("origin").url, *options)
    expected = parsicache.simulate(parsicache.load_trace(TRACE), capacity=8, predictor=Model)
    for builds in (1, 2):  # The second run needs a model that has seen nothing.
        report = cli_json("replay", TRACE, "--target", proxy.url, "--experiment", proxy.admin)
        stats = proxy.stats()
        assert (report["misses"], stats["oracle_queries"]) == (expected.misses, expected.queries)
        assert (tmp_path / "builds").read_text().count("built") == builds
    cli_json("simulate", TRACE, "--capacity", 8, "--predictor", predictor, cwd=ROOT)
    assert (tmp_path / "builds").read_text().count("built") == 3


def test_a_model_that_reads_the_capacity_gets_the_proxys(processes, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from parsicache import Predictor\n"
        "class Sized(Predictor):\n"
        "    def __init__(self, context): print('built for', context.capacity.amount, flush=True)\n"
        "    observe = predict = print\n"
    )
    oracle = processes.parsicache("oracle", "--predictor", "mine:Sized")
    processes.proxy(f"http://127.0.0.1:{free_port()}", "--oracle", oracle.url, "--capacity", 7)
    eventually(lambda: "built for 7" in oracle.log.read_text())


def test_the_replay_waits_for_a_model_server_that_is_starting(processes):
    port = free_port()
    arguments = ("--trace", TRACE, "--capacity", 8, "--predictor", f"http://127.0.0.1:{port}/")
    demo = processes.start([*PARSICACHE, "demo", *arguments])
    eventually(lambda: "live page" in demo.log.read_text())
    with serving_model(port, answer_with(b"loading", 503)) as server:
        eventually(lambda: len(server.messages) >= 3)
        assert not accesses_of(server)
        server.raw_answer = None
        assert demo.process.wait(60) == 0
    assert "the simulator gives the same figures" in demo.log.read_text()
    assert "memory ceiling" not in demo.log.read_text()


@pytest.mark.parametrize(
    ("parameters", "options", "said"),
    [
        ("fault=raises", (), "failed in predict: RuntimeError"),
        ("fault=cancels", (), "failed in predict: CancelledError"),
        ("fault=crashes", (), "The oracle's process ended"),
        pytest.param("gate=never", ("--oracle-timeout", "3s"), "has not returned", marks=SLOW),
        ("fault=deaf", (), "failed in observe"),
        ("fault=babbles", (), "must give a list"),
        ("think=0.1", ("--oracle-timeout", "10ms"), "Raise --oracle-timeout from 10 ms"),
    ],
)
def test_demo_exits_1_and_says_why_if_the_models_calls_fail_or_are_late(parameters, options, said):
    named = ("--predictor", f"{PLUG_IN}:{parameters}", *options)
    done = cli("demo", "--trace", TRACE, "--capacity", 8, *named, "--json", cwd=ROOT)
    assert done.returncode == 1
    assert said in done.stderr and said in json.loads(done.stdout)["model_problem"]
    assert "Traceback" not in done.stderr and done.stderr.count("\n") < 15


def test_the_wait_for_the_origin_does_not_count_against_the_model(processes):
    origin = processes.parsicache("origin", "--delay", "300ms")
    options = ("--capacity", 2, "--predictor", f"{PLUG_IN}:think=0.05")
    proxy = processes.proxy(origin.url, *options, cwd=ROOT)
    for number, size in enumerate([10, 10, 10, 10**6, 10, 10**6]):  # Large bodies come in parts.
        fetch(f"{proxy.url}/objects/{number}?size={size}")
    stats = proxy.stats()
    assert stats["oracle_calls"]["ok"] == sum(stats["oracle_calls"].values()) == 4
    assert stats["predictor_trouble"] == ""


def test_a_failing_server_is_counted_and_named_and_is_asked_again_once_it_is_well(
    processes, server
):
    options = ("--capacity", 8, "--predictor", server.url, "--oracle-timeout", "5s")
    proxy = processes.proxy(processes.parsicache("origin").url, *options)
    eventually(lambda: proxy.stats()["oracle"]["model_ready"])
    server.raw_answer = answer_with(b'{"waits": "soon"}')
    assert cli_json("replay", TRACE, "--target", proxy.url)["errors"] == 0
    stats = proxy.stats()
    assert stats["oracle_calls"]["ok"] == 0 < stats["oracle_calls"]["error"]
    assert stats["oracle"]["model_faults"]["nonsense"] >= stats["oracle_calls"]["error"]
    assert stats["oracle"]["comparable"] and server.url in stats["predictor_trouble"]
    assert proxy.log.read_text().count("must answer") == 1

    server.raw_answer = None
    eventually(lambda: proxy.stats()["oracle_up"])
    cli_json("replay", TRACE, "--target", proxy.url)
    assert proxy.stats()["predictor_trouble"] == ""
    nows = [access["now"] for access in accesses_of(server)]
    assert nows == list(range(1, len(nows) + 1))


def test_a_name_is_the_target_as_it_is_cached_and_no_visitor_sets_the_time(
    processes, server, tmp_path
):
    (file := tmp_path / "site.toml").write_text(
        'describe_requests = true\n[defaults]\nignore_query = ["utm_*"]\n'
        '[[routes]]\npath = "/private/*"\ncheck_access = true\ncredential_query = ["token"]\n'
    )
    options = ("--config", file, "--predictor", server.url, "--preserve-host")
    proxy, began = processes.proxy(processes.parsicache("origin").url, *options), time.time()
    for target in ("/a?x=1&utm_source=mail", "/a?x=1", "/private/b?token=secret"):
        fetch(proxy.url + target, headers={"Date": "Thu, 01 Jan 2015 00:00:00 GMT"})
    with pytest.raises(urllib.error.HTTPError, match="409"):
        fetch(f"{proxy.admin}/experiment", "POST")
    eventually(lambda: len(accesses_of(server)) == 3)
    assert [access["name"] for access in accesses_of(server)] == ["/a?x=1", "/a?x=1", "/private/b"]
    assert all(began <= access["time"] <= time.time() for access in accesses_of(server))


def test_time_runs_on_when_a_trace_is_replayed_again(processes, server, tmp_path):
    (trace := tmp_path / "t.csv").write_text("time,key\n1600000000,a\n1600000010,b\n")
    options = ("--predictor", server.url, "--describe-requests", "--allow-experiments")
    proxy = processes.proxy(processes.parsicache("origin").url, *options, "--admin-token", "t0ken")
    replay = ("replay", trace, "--target", proxy.url)
    refused = cli(*replay, "--experiment", proxy.admin)
    assert (refused.returncode, "Unauthorized" in refused.stderr) == (2, True)
    cli_json(*replay, "--experiment", proxy.admin, "--admin-token", "t0ken")
    cli_json(*replay)
    eventually(lambda: len(accesses_of(server)) == 4)
    assert [access["time"] - 1_600_000_000 for access in accesses_of(server)] == [0, 10, 20, 30]


@pytest.mark.parametrize("command", ["demo", "proxy"])
def test_ctrl_c_does_not_wait_for_a_model_that_is_loading(processes, tmp_path, command):
    named = ("--predictor", f"{PLUG_IN}:load=600,log={tmp_path / 'built'}", "--capacity", 8)
    site = ("--origin", "http://127.0.0.1:9", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")
    arguments = site if command == "proxy" else ("--trace", TRACE)
    started = processes.start([*PARSICACHE, command, *arguments, *named], cwd=ROOT)
    eventually((tmp_path / "built").exists)
    started.process.send_signal(signal.SIGINT)
    assert started.process.wait(30) == (130 if command == "demo" else 0)
    assert "Traceback" not in started.log.read_text()


def test_a_model_that_crashes_one_of_several_simulations_gets_a_message():
    named = ("--predictor", f"{PLUG_IN}:fault=crashes", "--runs", 20, "--jobs", 2)
    done = cli("simulate", "synthetic", *named, cwd=ROOT)
    assert done.returncode == 2 and "ended with status 3" in done.stderr
