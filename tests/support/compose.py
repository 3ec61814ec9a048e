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


def mounts(service):
    """The source and the target of each of its volumes."""
    return [
        (each["source"], each["target"]) if isinstance(each, dict) else each.split(":")[:2]
        for each in service.get("volumes", ())
    ]


def dashboard_expressions():
    """Each with the title of its panel."""
    panels = json.loads((ROOT / "deploy/grafana/dashboards/parsicache.json").read_text())["panels"]
    return [(p["title"], target["expr"]) for p in panels for target in p.get("targets", ())]


def query_samples(prometheus, expression, proxies=".*"):
    """The labels and the value of each sample that a dashboard expression has now."""
    expression = expression.replace("$proxy", proxies).replace("$__rate_interval", "1m")
    query = urlencode({"query": expression.replace("$__range", "10m")})
    answer = json.loads(fetch(f"http://{prometheus}:9090/api/v1/query?{query}"))
    return [(sample["metric"], float(sample["value"][1])) for sample in answer["data"]["result"]]


class Compose:
    """Only addresses and paths are changed.

    A service's name and its wildcard become its loopback address. A mounted path becomes its
    source, and a volume becomes a temporary directory.
    """

    def __init__(self, processes, services):
        self.services = services
        self._processes = processes
        net = divmod(free_port(), 256)
        self.hosts = {name: f"127.{net[0]}.{net[1]}.{n}" for n, name in enumerate(services, 2)}

    def mounted(self, text, service):
        for source, target in mounts(self.services[service]):
            if not text.startswith(target):
                continue
            path = self._processes.directory / source  # An absolute source stays as it is.
            if path.is_file():
                copy = self._processes.directory / f"{service}-{path.name}"
                copy.write_bytes(self.localise(path.read_bytes().decode()).encode())
                return str(copy)
            path.mkdir(exist_ok=True)
            return str(path) + text.removeprefix(target)
        return text

    def localise(self, text, service=None):
        if service:
            text = self.mounted(text, service)
            text = re.sub(r"0\.0\.0\.0|127\.0\.0\.1", self.hosts[service], text)
        names = "|".join(self.hosts)
        return re.sub(rf"(?<![\w-])({names})(?=:\d|', \d)", lambda m: self.hosts[m[1]], text)

    def environment(self, name):
        given = self.services[name].get("environment", {})
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        given = {key: self.localise(self.mounted(str(v), name)) for key, v in given.items()}
        return os.environ | {"PATH": path} | given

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
        return [value for _, value in query_samples(self.hosts["prometheus"], expression, proxies)]
