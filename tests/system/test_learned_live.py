import shutil
from pathlib import Path

import msgspec
import pytest

from oracle_service.state import read_state, write_state
from tests.support.processes import cli, cli_json, metric

TRACE = "synthetic:requests=2500,stations=300"
VERSION_1 = Path(__file__).with_name("model-version-1.bin")


def test_a_live_replay_with_learned_and_pooled_query_equals_the_simulator():
    live = cli_json(
        "demo",
        "--trace",
        TRACE,
        "--capacity",
        60,
        "--policy",
        "pooled-query",
        "--predictor",
        "learned",
    )
    assert live["equals_simulator"]
    assert live["queries"] > 1000


def steps(path):
    return msgspec.msgpack.decode(read_state(path)["proxy"])["steps"]


def test_the_model_is_saved_at_the_end_and_resumed(processes, tmp_path):
    origin, state = processes.parsicache("origin"), shutil.copy(VERSION_1, tmp_path / "model")
    trained = [steps(state)]
    for _ in range(2):
        proxy = processes.proxy(
            origin.url, "--predictor", "learned", "--state", state, "--capacity", 50
        )
        cli_json("replay", TRACE, "--target", proxy.url, "--limit", 600)
        assert sum(proxy.stats()["oracle"]["prediction_pairs"].values()) > 0
        proxy.stop()
        trained.append(steps(state))
    assert 0 < trained[0] < trained[1] < trained[2]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-9], "checksum"),
        (lambda data: b"", "not a parsicache model"),
        (lambda data: data.replace(b"model 1", b"model 2", 1), "format version 2"),
        (None, "is damaged"),
    ],
    ids=["cut", "empty", "newer", "no model inside"],
)
def test_a_damaged_file_is_explained_and_left_alone(tmp_path, damage, message):
    path = tmp_path / "model"
    if damage:
        path.write_bytes(damage(VERSION_1.read_bytes()))
    else:
        write_state(path, {"proxy": b"\x01"})
    before = path.read_bytes()
    done = cli("oracle", "--listen", "127.0.0.1:0", "--predictor", "learned", "--state", path)
    assert (done.returncode, len(done.stderr.splitlines()), path.read_bytes()) == (2, 1, before)
    assert message in done.stderr


def test_the_query_rate_caps_what_a_replay_asks(processes):
    proxy = processes.proxy(
        processes.parsicache("origin").url, "--capacity", 20, "--max-query-rate", 40
    )
    report = cli_json("replay", TRACE, "--target", proxy.url, "--limit", 1000)
    assert (
        0 < metric(proxy.admin, "parsicache_oracle_queries_total") <= 40 * (report["seconds"] + 1)
    )
    assert metric(proxy.admin, "parsicache_oracle_calls_total", outcome="throttled") > 0
