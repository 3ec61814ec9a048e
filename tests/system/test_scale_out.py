"""docker-compose.scale.yml as real processes: three Redis nodes, two proxies, HAProxy."""

import json
import subprocess

import pytest
import redis

from tests.support.compose import Compose, compose_config
from tests.support.needs import ROOT, program
from tests.support.processes import PARSICACHE, cli, cli_json, eventually, fetch, listening, metric

TRACE = "synthetic:requests=2000,stations=150"
NODES, PROXIES = ("redis", "redis-2", "redis-3"), ("proxy", "proxy-2")


class Scaled(Compose):
    def __init__(self, processes):
        super().__init__(
            processes, compose_config("docker-compose.yml", "docker-compose.scale.yml")
        )
        self.processes = processes
        self.url = f"http://{self.hosts['balancer']}:8088"
        self.admins = [f"http://{self.hosts[name]}:8081" for name in PROXIES]
        self.running = {name: self.redis(name) for name in NODES}
        self.up("cluster")
        self.running |= {name: self.up(name) for name in ("origin", "oracle", *PROXIES)}
        eventually(lambda: self.healthy("cluster"))
        eventually(lambda: self.total("store_up") == self.total("oracle_up") == 2)
        config = processes.directory / "haproxy.cfg"
        text = (ROOT / "deploy/haproxy/haproxy.cfg").read_text()
        # Addresses need no resolver, and this machine's is none of the test's business.
        text = text.replace("parse-resolv-conf", "nameserver none 127.0.0.1:9")
        config.write_text(
            self.localise(text, "balancer").replace(" resolvers containers init-addr libc,none", "")
        )
        processes.start([program("haproxy"), "-db", "-f", config])
        eventually(lambda: listening(8088, self.hosts["balancer"]) and fetch(f"{self.url}/healthz"))

    def total(self, name, admins=None, **labels):
        return sum(metric(admin, f"parsicache_{name}", **labels) for admin in admins or self.admins)

    def keys(self):
        return [redis.Redis(self.hosts[name]).dbsize() for name in NODES]

    def replay_during(self, fault):
        """The report of a replay that lasts from before the fault until after it."""
        command = [
            *PARSICACHE,
            "replay",
            TRACE,
            "--target",
            self.url,
            "--concurrency",
            8,
            "--rate",
            600,
        ]
        replay = self.processes.start([*command, "--loop", "--json"], stdout=subprocess.PIPE)
        answered = lambda: self.total("requests_total", self.admins[:1])  # noqa: E731
        for step in (fault, replay.process.terminate):
            goal = answered() + 300
            eventually(lambda goal=goal: answered() > goal)
            step()
        return json.loads(replay.process.communicate()[0])


@pytest.fixture
def stack(processes):
    return Scaled(processes)


def test_each_proxy_owns_its_keys_one_purge_reaches_both_and_one_takes_over(stack):
    stack.prometheus("prometheus-scale.yml")
    report, facts = (
        cli_json("replay", TRACE, "--target", stack.url),
        cli_json("trace", "info", TRACE),
    )
    assert (report["errors"], report["misses"]) == (0, facts["distinct"])
    assert all(metric(admin, "parsicache_entries") > 20 for admin in stack.admins)
    assert min(stack.keys()) > 0
    assert sum(stack.keys()) == stack.total("entries") == facts["distinct"]
    eventually(lambda: stack.query("sum(parsicache_optimal_misses_total)") == [facts["distinct"]])
    eventually(
        lambda: (
            len(
                stack.query(
                    "parsicache_policy_misses_total / on (proxy) parsicache_optimal_misses_total"
                )
            )
            == 2
        )
    )

    purge = ("purge", "--replicas", ",".join(stack.admins), "--prefix", "/objects/")
    assert cli(*purge).returncode == 0
    assert sum(stack.keys()) == stack.total("entries") == 0

    assert stack.replay_during(stack.running["proxy-2"].kill)["errors"] == 0
    assert cli_json("replay", TRACE, "--target", stack.url, "--concurrency", 8)["errors"] == 0
    assert metric(stack.admins[0], "parsicache_entries") == facts["distinct"]
    failed = cli(*purge)
    assert (failed.returncode, f"{stack.admins[1]}: NOT purged" in failed.stderr) == (1, True)


@pytest.mark.slow
def test_moving_slots_and_losing_a_node_fail_no_request(stack):
    def reshard():
        source, target = (
            redis.Redis(stack.hosts[n]).execute_command("CLUSTER", "MYID").decode()
            for n in NODES[:2]
        )
        command = [
            program("redis-cli"),
            "--cluster",
            "reshard",
            f"{stack.hosts['redis']}:6379",
            "--cluster-yes",
        ]
        command += ["--cluster-from", source, "--cluster-to", target, "--cluster-slots", "1500"]
        subprocess.run(command, check=True, capture_output=True)

    moved = stack.replay_during(reshard)
    assert moved["errors"] == 0
    assert moved["hits"] > 0.6 * moved["requests"]
    assert stack.replay_during(stack.running["redis"].kill)["errors"] == 0
    assert stack.total("store_errors_total") > 0
    stack.redis("redis")
    eventually(lambda: stack.total("store_up") == 2)
    fetch(f"{stack.url}/after")
    hits = stack.total("requests_total", result="hit")
    eventually(
        lambda: fetch(f"{stack.url}/after") and stack.total("requests_total", result="hit") > hits
    )
