import socket

import pytest

from tests.support.processes import cli, free_port

LOCAL = ("--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--origin", "http://127.0.0.1:1")


def assert_one_message(done, cause):
    assert (done.returncode, done.stdout) == (2, "")
    assert len(done.stderr.splitlines()) == 1, done.stderr
    assert cause in done.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("demo", "--trace", "absent.txt"), "absent.txt"),
        (("demo", "--policy", "lur"), "unknown policy 'lur'"),
        (("demo", "--policy", "belady"), "simulator only"),
        (("simulate", "synthetic", "--capacity", "0"), "capacity must be at least 1"),
        (("simulate", "synthetic", "--capacity", "1MiB"), "has no sizes"),
        (("simulate", "synthetic", "--budget", "-1"), "budget"),
        (("simulate", "synthetic", "--predictor", "noisy:sigma=-1"), "sigma"),
        (("simulate", "synthetic", "--json", "--csv"), "one of"),
        (("proxy",), "--origin"),
        (("proxy", "--origin", "example"), "not a URL"),
        (("proxy", *LOCAL, "--oracle-timeout", "20"), "with a unit"),
        (("proxy", *LOCAL, "--store", "disk"), "--store"),
        (("proxy", *LOCAL, "--predictor", "perfect"), "needs the trace"),
        (("oracle", "--listen", "nowhere"), "not an address"),
    ],
    ids=lambda value: " ".join(value[:1] + value[-2:]) if isinstance(value, tuple) else "",
)
def test_wrong_input_gets_one_message(arguments, cause):
    assert_one_message(cli(*arguments), cause)


@pytest.mark.parametrize(
    "command", [("origin",), ("oracle",), ("proxy", *LOCAL)], ids=lambda c: c[0]
)
def test_a_busy_port_is_named(command):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        address = f"127.0.0.1:{busy.getsockname()[1]}"
        assert_one_message(
            cli(*command, "--listen", address), f"{address}: the port is already in use"
        )


def test_an_unreachable_target_is_named():
    target = f"http://127.0.0.1:{free_port()}"
    assert_one_message(
        cli("replay", "synthetic", "--target", target), f"cannot reach target {target}"
    )


def test_options_read_the_environment(monkeypatch):
    monkeypatch.setenv("PARSICACHE_CAPACITY", "0")
    assert_one_message(cli("simulate", "synthetic"), "capacity")
