"""A compose project on a real Docker engine."""

import json
import os
import subprocess

from tests.support.compose import query_samples
from tests.support.needs import ROOT, lacking, program
from tests.support.processes import eventually

PROJECT = "parsicache-test"
PATIENCE = 120


def docker(*arguments):
    return subprocess.check_output([program("docker"), *arguments], text=True).strip()


def succeeds(*arguments):
    return subprocess.run([program("docker"), *arguments], capture_output=True).returncode == 0


def host_address():
    """Where a server must listen for containers to reach it as `host.docker.internal`."""
    if "Docker Desktop" in docker("info", "--format", "{{.OperatingSystem}}"):
        return "127.0.0.1"
    return docker("network", "inspect", "bridge", "--format", "{{(index .IPAM.Config 0).Gateway}}")


class Stack:
    """Every service but Grafana, which not every engine can pull."""

    def __init__(self, override=None, **variables):
        if not succeeds("info"):
            lacking("a running Docker engine")
        plugin = succeeds("compose", "version")
        self._command = [program("docker"), "compose"] if plugin else [program("docker-compose")]
        self._command += ["--project-name", PROJECT, "--env-file", "tests/engine/empty.env"]
        self._command += ["--file", "docker-compose.yml"]
        if override:
            self._command += ["--file", f"docker-compose.{override}.yml"]
        self.variables = variables
        self.services = [s for s in self.compose("config", "--services").split() if s != "grafana"]

    def __enter__(self):
        self.compose("down", "--volumes", "--remove-orphans")
        return self

    def __exit__(self, failure, *_):
        if failure:
            print(self.compose("logs", "--no-color", "--tail", "25"))
        self.compose("down", "--volumes", "--remove-orphans")

    def compose(self, *arguments):
        """What the command printed."""
        variables = {f"PARSICACHE_{key.upper()}": str(v) for key, v in self.variables.items()}
        command, environment = [*self._command, *arguments], os.environ | variables
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def container(self, service):
        labels = {"project": PROJECT, "service": service}
        filters = [f"--filter=label=com.docker.compose.{key}={v}" for key, v in labels.items()]
        return docker("ps", "--all", "--quiet", *filters)

    def inspect(self, service):
        return json.loads(docker("inspect", self.container(service)))[0]

    def address(self, service):
        (network,) = self.inspect(service)["NetworkSettings"]["Networks"].values()
        return network["IPAddress"]

    def wait_until_healthy(self):
        for name in self.services:
            self.wait(
                lambda name=name: self.inspect(name)["State"]["Health"]["Status"] == "healthy"
            )

    def wait(self, check):
        return eventually(check, PATIENCE, pause=0.5)

    def by_proxy(self, expression):
        """What Prometheus says now."""
        return {labels.get("proxy"): v for labels, v in query_samples("127.0.0.1", expression)}
