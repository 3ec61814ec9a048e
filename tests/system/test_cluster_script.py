"""deploy/redis/cluster.sh, on real Redis nodes. Only `reset` may delete a key."""

import os
import shutil
import subprocess

import pytest
import redis

from tests.support.needs import ROOT, program
from tests.support.processes import eventually, free_port

SHELL = [busybox, "sh"] if (busybox := shutil.which("busybox")) else ["sh"]
"""The Redis image has busybox."""
SCRIPT = [*SHELL, ROOT / "deploy/redis/cluster.sh"]
KEYS = 30


class Nodes:
    """Three nodes, on loopback addresses that no other test has."""

    def __init__(self, processes):
        self.processes, self.running = processes, {}
        self._net = "127.{}.{}".format(*divmod(free_port(), 256))
        self.named = self.hosts(1, 2, 3)

    def hosts(self, *numbers):
        return [f"{self._net}.{number}" for number in numbers]

    def start(self, name, host, *options):
        """A node's identity and keys go with its name."""
        command = [program("redis-server"), "--bind", host, *options, "--bind-source-addr", host]
        command += ["--cluster-enabled", "yes", "--cluster-node-timeout", 500, "--save", 3600, 1]
        command += ["--cluster-config-file", f"{name}.conf", "--dbfilename", f"{name}.rdb"]
        self.running[name] = node = self.processes.start([*command, "--protected-mode", "no"])
        eventually(lambda: "Ready to accept" in node.log.read_text())

    def start_all(self, names="abc"):
        for name, host in zip(names, self.named, strict=True):
            self.start(name, host)

    def command(self, action):
        return [*SCRIPT, action, *(f"{host}:6379" for host in self.named)]

    def succeeds(self, action):
        return subprocess.run(self.command(action), capture_output=True).returncode == 0

    def watch(self):
        environment = os.environ | {"CLUSTER_PAUSE": "0.1"}
        return self.processes.start(self.command("watch"), env=environment)

    def form_and_fill(self):
        watch = self.watch()
        eventually(lambda: self.succeeds("check"))
        watch.stop()
        with redis.RedisCluster(self.named[0]) as client:
            for number in range(KEYS):
                client.set(f"key{number}", "x")

    def keys(self):
        return [redis.Redis(host).dbsize() for host in self.named]

    def wait_for_looks(self, count):
        """Until a watch has looked at the nodes so many more times."""
        client = redis.Redis(self.named[0])
        looks = lambda: client.info("commandstats")["cmdstat_client|info"]["calls"]  # noqa: E731
        goal = looks() + count
        eventually(lambda: looks() > goal)


@pytest.fixture
def nodes(processes):
    program("redis-cli")
    return Nodes(processes)


def test_a_healthy_cluster_that_announces_other_addresses_is_left_alone(nodes):
    others = nodes.hosts(11, 12, 13)
    for name, host, other in zip("abc", nodes.named, others, strict=True):
        nodes.start(name, host, other, "--cluster-announce-ip", host)
    nodes.form_and_fill()
    nodes.named = others
    assert nodes.succeeds("check")
    watch = nodes.watch()
    nodes.wait_for_looks(12)
    assert (watch.log.read_text(), sum(nodes.keys())) == ("", KEYS)


@pytest.mark.parametrize("numbers", [(2, 3, 1), (4, 5, 6)], ids=["swapped", "new"])
def test_nodes_with_other_addresses_are_joined_again(nodes, numbers):
    nodes.start_all()
    nodes.form_and_fill()
    for node in nodes.running.values():
        node.stop()
    nodes.named = nodes.hosts(*numbers)
    nodes.start_all()
    assert not nodes.succeeds("check")
    nodes.watch()
    eventually(lambda: nodes.succeeds("check"))
    with redis.RedisCluster(nodes.named[0]) as client:
        assert all(client.get(f"key{number}") for number in range(KEYS))


def test_a_replaced_node_costs_no_key_until_the_operator_resets(nodes):
    nodes.start_all()
    nodes.form_and_fill()
    nodes.running["c"].stop()
    nodes.start("replacement", nodes.named[2])
    before, watch = nodes.keys(), nodes.watch()
    nodes.wait_for_looks(20)
    assert watch.log.read_text().count("cluster.sh reset") == 1
    assert (nodes.keys(), nodes.succeeds("check")) == (before, False)
    assert nodes.succeeds("reset")
    assert (nodes.keys(), nodes.succeeds("check")) == ([0, 0, 0], True)


@pytest.mark.parametrize("keep_slots", [True, False], ids=["three clusters", "keys but no slots"])
def test_nodes_that_have_keys_of_their_own_are_not_joined(nodes, keep_slots):
    nodes.start_all()
    for client in map(redis.Redis, nodes.named):
        client.execute_command("CLUSTER", "ADDSLOTS", *range(2**14))
        eventually(lambda c=client: b"state:ok" in c.execute_command("CLUSTER", "INFO"))
        client.set("key", "x")
        if not keep_slots:
            client.execute_command("CLUSTER", "DELSLOTS", *range(2**14))
    watch = nodes.watch()
    eventually(lambda: "cluster.sh reset" in watch.log.read_text())
    assert nodes.keys() == [1, 1, 1]


@pytest.mark.parametrize("words", [[], ["watch"], ["chek", "127.0.0.1:1"]])
def test_an_unknown_action_is_refused(words):
    done = subprocess.run([*SCRIPT, *words], capture_output=True, text=True, timeout=20)
    assert (done.returncode, done.stderr.startswith("usage:")) == (2, True)
