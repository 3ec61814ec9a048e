"""Real processes on loopback, each ended by its id when the test is over."""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

PARSICACHE = [sys.executable, "-P", "-m", "parsicache"]

# Below the ephemeral range, and apart for each worker, so that no one else takes a port between
# its choice and its use.
_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_first = 10_000 + (os.getpid() * 8 + _worker) % 43 * 500
_ports = itertools.cycle(range(_first, _first + 500))


def free_port():
    for port in _ports:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise AssertionError


def eventually(check, timeout=30, pause=0.03):
    deadline = time.monotonic() + timeout
    while True:
        try:
            if value := check():
                return value
            problem = f"it gave {value!r}"
        except OSError as error:
            problem = repr(error)
        assert time.monotonic() < deadline, f"waited {timeout} s in vain: {problem}"
        time.sleep(pause)


def listening(port, host="127.0.0.1"):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


def fetch(url, method="GET", headers=None):
    request = urllib.request.Request(url, method=method, headers=headers or {})
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(request, timeout=20) as response:
        return response.read().decode()


def metric(url, name, **labels):
    """The sum of the samples with this name and these labels."""
    families = text_string_to_metric_families(fetch(f"{url}/metrics"))
    samples = [s for family in families for s in family.samples if s.name == name]
    return sum(s.value for s in samples if labels.items() <= s.labels.items())


def cli(*arguments, **options):
    command = [*PARSICACHE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **{"timeout": 220} | options)


def cli_json(*arguments, **options):
    done = cli(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr + done.stdout
    return json.loads(done.stdout)


def descendants(pid):
    files = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for file in files for child in file.read_text().split()]
    return [each for child in children for each in (child, *descendants(child))]


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@dataclass
class Service:
    process: subprocess.Popen
    log: Path
    port: int = 0
    admin: str = ""

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def stop(self):
        self.thaw()
        self.process.terminate()
        try:
            return self.process.wait(10)
        except subprocess.TimeoutExpired:
            return self.kill()

    def stats(self):
        return json.loads(fetch(f"{self.admin}/stats"))


class Processes:
    def __init__(self, directory):
        self.directory = Path(directory)
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for service in reversed(self._started):
            service.stop()

    def start(self, command, port=0, **options):
        """With a `port`, returns once it accepts connections."""
        log = self.directory / f"process-{len(self._started)}.log"
        with log.open("w") as output:
            options = {"stdout": output, "stderr": output, "cwd": self.directory} | options
            process = subprocess.Popen(list(map(str, command)), **options)
        self._started.append(service := Service(process, log, port))
        if port:
            eventually(lambda: listening(port) or process.poll() is not None)
            assert process.poll() is None, log.read_text()
        return service

    def parsicache(self, command, *arguments, port=None, **options):
        port = port or free_port()
        listen = ["--listen", f"127.0.0.1:{port}"]
        service = self.start([*PARSICACHE, command, *listen, *arguments], port, **options)
        eventually(lambda: "listening on" in service.log.read_text() or service.process.poll())
        assert service.process.poll() is None, service.log.read_text()
        return service

    def proxy(self, origin, *arguments, **options):
        admin = f"127.0.0.1:{free_port()}"
        named = ("--origin", origin) if origin else ()
        service = self.parsicache("proxy", *named, "--admin", admin, *arguments, **options)
        service.admin = f"http://{admin}"
        return service

    def proxy_for(self, application, origins, **options):
        """On the file from `config init --for` alone."""
        named = (word for origin in origins for word in ("--origin", origin))
        file = self.directory / f"{application}.toml"
        file.write_text(cli("config", "init", "--for", application, *named, check=True).stdout)
        return self.proxy(None, "--config", file, **options)
