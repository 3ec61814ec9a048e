"""Runs a compose file's services as plain processes, each on a loopback address of its own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlencode

import yaml

from tests.support.needs import ROOT, program
from tests.support.processes import eventually, fetch, free_port, listening


def compose_config(*files, **variables):
    command = [program("docker-compose"), *(f"--file={ROOT / file}" for file in files), "config"]
    environment = {"PATH": os.environ["PATH"], **variables}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)["services"]


class Compose:
    """Only addresses are changed: a service's name and its wildcard become its loopback address."""

    def __init__(self, processes, services):
        self.services = services
        self._processes = processes
        net = divmod(free_port(), 256)
        self.hosts = {name: f"127.{net[0]}.{net[1]}.{n}" for n, name in enumerate(services, 2)}

    def localise(self, text, service=None):
        if service:
            text = re.sub(r"0\.0\.0\.0|127\.0\.0\.1", self.hosts[service], text)
        names = "|".join(self.hosts)
        return re.sub(rf"(?<![\w-])({names})(?=:\d|', \d)", lambda m: self.hosts[m[1]], text)

    def environment(self, name):
        given = self.services[name].get("environment", {})
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        return os.environ | {"PATH": path} | {k: self.localise(str(v)) for k, v in given.items()}

    def up(self, name, *extra, **options):
        command = [self.localise(word, name) for word in self.services[name]["command"]]
        return self._processes.start([*command, *extra], env=self.environment(name), **options)

    def healthy(self, name):
        test = [
            self.localise(word, name) for word in self.services[name]["healthcheck"]["test"][1:]
        ]
        done = subprocess.run(test, env=self.environment(name), capture_output=True)
        return done.returncode == 0

    def redis(self, name="redis"):
        program("redis-server")
        host, directory = self.hosts[name], self._processes.directory / name
        directory.mkdir(exist_ok=True)
        local = ("--bind", host, "--bind-source-addr", host, "--protected-mode", "no")
        node = self.up(name, *local, cwd=directory)
        eventually(lambda: listening(6379, host))
        return node

    def prometheus(self, config="prometheus.yml"):
        directory = self._processes.directory / "prometheus"
        directory.mkdir()
        for file in (ROOT / "deploy/prometheus").glob("*.yml"):
            (directory / file.name).write_text(self.localise(file.read_text()))
        flags = [f"--config.file={directory / config}", f"--storage.tsdb.path={directory}/data"]
        self._processes.start(
            [program("prometheus"), *flags, f"--web.listen-address={self.hosts['prometheus']}:9090"]
        )

    def query(self, expression, proxies=".*"):
        """The values that a dashboard expression has now."""
        expression = expression.replace("$proxy", proxies).replace("$__rate_interval", "1m")
        query = urlencode({"query": expression.replace("$__range", "10m")})
        answer = json.loads(fetch(f"http://{self.hosts['prometheus']}:9090/api/v1/query?{query}"))
        return [float(sample["value"][1]) for sample in answer["data"]["result"]]
