"""A model behind HTTP, as the simulator calls it."""

import base64
import random
import socket
import sys

import pytest

import parsicache
from oracle_service.predictors import posting
from oracle_service.predictors.registry import parse_predictor
from policies.spec import split_specs
from tests.support.models import Model, answer_with, serving_model
from tests.support.needs import ROOT
from tests.support.processes import cli, free_port

KEYS = [n * n % 41 for n in range(300)]
TIMED = parsicache.Trace.of(KEYS, times=[1_533_081_600.5 + 97 * n for n in range(300)])
SIZED = parsicache.Trace.of(KEYS, {str(key): 10 + 9 * key for key in KEYS})


@pytest.fixture
def server():
    with serving_model() as started:
        yield started


@pytest.mark.parametrize("described", [False, True])
@pytest.mark.parametrize(
    ("trace", "options"),
    [(TIMED, {"capacity": 8}), (SIZED, {"capacity": "1500B", "policy": "pooled-query"})],
    ids=["times", "sizes and newcomers"],
)
def test_it_gives_the_figures_of_the_same_model_as_a_plug_in(server, trace, options, described):
    results = [
        parsicache.simulate(trace, predictor=each, describe_requests=described, **options)
        for each in (Model, server.url)
    ]
    assert len({(r.misses, r.queries, r.evictions) for r in results}) == 1
    told = [access for message in server.messages for access in message["accesses"]]
    wanted = [
        {"key": f"{request.key:016x}", "size": request.size, "now": now}
        | ({"name": request.name} if described else {})
        | ({"time": request.time} if described and request.time else {})
        for now, request in enumerate(trace, 1)
    ]
    assert told == wanted
    for message in filter(lambda message: message["query"], server.messages):
        assert message.get("time") == (trace[message["now"] - 1].time if described else None)
    assert any(message["newcomer_first"] for message in server.messages) == (trace is SIZED)
    assert server.fields["Content-Type"] == "application/json"


def test_each_simulation_is_a_new_run_and_hits_travel_in_bounded_pieces(server):
    trace = parsicache.Trace.of(["a" * 200] * 3000)
    for _ in range(2):
        parsicache.simulate(trace, capacity=2, predictor=server.url, describe_requests=True)
    assert len(server.runs) == 2
    assert sum(len(message["accesses"]) for message in server.messages) == 6000
    assert max(server.sizes) < 100_000


async def test_it_can_be_called_where_an_event_loop_runs_as_in_a_notebook(server):
    assert parsicache.simulate(TIMED, capacity=8, predictor=server.url).queries > 0


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (answer_with(b"out of\nmemory", 500), "status 500: 'out of\\nmemory'"),
        (b"HTTP/1.1 302 X\r\nLocation: /elsewhere\r\nContent-Length: 0\r\n\r\n", "status 302"),
        (answer_with(b"<html>\xff"), "but answered '<html>"),
        (answer_with(b'{"waits": [NaN]}'), "a number or null"),
        (answer_with(b'{"waits": ["1"]}'), "a number or null"),
        (answer_with(b'{"waits": [true]}'), "a number or null"),
        (answer_with(b'{"waits": [1e999]}'), "a number or null"),
        (answer_with(b'{"x":' + b"[" * 30_000), "a number or null"),
        (answer_with(b'{"waits": [1]}'), "gave 1 waits for 8 keys"),
        (b"HTTP/1.1 200 OK\r\n\r\n" + b" " * 10**7, "more than 66,048 bytes"),
        (answer_with(b'{"waits": []}')[:-3], "broke off the call"),
        (b"", "broke off the call"),
        (b"SSH-2.0\r\n\r\n", "did not answer in HTTP"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_other_answer_ends_the_run_with_its_cause(server, answer, cause):
    server.raw_answer = answer
    with pytest.raises(parsicache.InputError) as raised:
        parsicache.simulate(TIMED, capacity=8, predictor=server.url)
    assert cause in str(raised.value) and server.url in str(raised.value)
    assert len(server.messages) == 1


def test_a_server_that_never_answers_ends_the_run(monkeypatch):
    monkeypatch.setattr(posting, "CALL_TIMEOUT", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/"
        with pytest.raises(parsicache.InputError, match="did not answer within"):
            parsicache.simulate(TIMED, capacity=8, predictor=url)


@pytest.mark.parametrize(
    ("predictor", "cause"),
    [
        ("http://127.0.0.1:{port}/", "nothing listens there"),
        ("http://127.0.0.1:99999/", "is not a URL such as"),
        ("tests.support.models:Model:fault=raises", "RuntimeError: <b>no weights</b> (models.py"),
        ("tests.support.models:Model:fault=deaf", "failed in observe: SystemExit"),
        ("tests.support.models:Model:fault=babbles", "must give a list"),
        ("tests.support.models:Model:load=-1", "could not be built: ValueError"),
    ],
)
def test_simulate_says_in_one_line_what_is_wrong_with_a_model(predictor, cause):
    named = ("--predictor", predictor.format(port=free_port()))
    done = cli("simulate", "synthetic:requests=300", "--capacity", 8, *named, cwd=ROOT)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr


def test_a_password_reaches_the_server_and_no_output(server):
    url = server.url.replace("://", "://me:secret@")
    assert "secret" not in repr(parsicache.simulate(TIMED, capacity=8, predictor=url))
    assert server.fields["Authorization"] == f"Basic {base64.b64encode(b'me:secret').decode()}"


@pytest.mark.parametrize(
    "value", ["http://127.0.0.1:9/model", "http://[::1]:9/m?a=1", "C:\\models", "12:30"]
)
def test_a_plug_ins_parameter_may_have_colons(value):
    for separator in ",:":
        text = f"tests.support.models:Model:log={value}{separator}think=2"
        first, second = split_specs(f"{text},http://127.0.0.1:9/?b=2")
        assert parse_predictor(first).parameters == {"log": value, "think": 2.0}
        assert parse_predictor(second).text == "http://127.0.0.1:9/?b=2"


def test_the_example_knows_busy_hours_and_says_what_it_needs(processes):
    port = free_port()
    processes.start(
        [sys.executable, ROOT / "examples/citibike/model.py", f"127.0.0.1:{port}"], port
    )
    rng, hours = random.Random(1), [n / 30 for n in range(30 * 24 * 4)]
    # Each third of the day has ten busy stations of its own.
    keys = [
        rng.randrange(10) + 10 * int(h % 24 // 8) if rng.random() < 0.7 else rng.randrange(30)
        for h in hours
    ]
    trace = parsicache.Trace.of(keys, times=[1_533_513_600 + 3600 * hour for hour in hours])
    options = {"capacity": 10, "policy": "blind-oracle", "predictor": f"http://127.0.0.1:{port}/"}
    at_one_hour = parsicache.Trace.of(keys, times=[1_533_513_600] * len(keys))
    with_hours, without = (
        parsicache.simulate(each, describe_requests=True, **options).misses
        for each in (trace, at_one_hour)
    )
    assert with_hours < 0.8 * without
    with pytest.raises(parsicache.InputError, match="give --describe-requests"):
        parsicache.simulate(trace, **options)
