"""Signals, the purge command and the systemd unit, with real processes."""

import json
import signal
import subprocess
import sys

from tests.support.needs import ROOT, program
from tests.support.processes import PARSICACHE, cli, eventually, fetch, metric


def test_under_load_reloads_and_a_servers_death_fail_no_request(processes, tmp_path):
    servers = [processes.parsicache("origin", "--delay", "2ms") for _ in range(2)]
    text = f"[origins.app]\nservers = {[server.url for server in servers]}\n"
    (file := tmp_path / "site.toml").write_text(text)
    proxy = processes.proxy(None, "--config", file, "--capacity", 100)
    trace = "synthetic:requests=5000,stations=2000"
    command = [*PARSICACHE, "replay", trace, "--target", proxy.url, "--concurrency", 32]
    replay = processes.start([*command, "--rate", 800, "--loop", "--json"], stdout=subprocess.PIPE)

    def let_requests_pass():
        goal = metric(proxy.admin, "parsicache_requests_total") + 300
        eventually(lambda: metric(proxy.admin, "parsicache_requests_total") > goal)

    changes = ['health = "/healthz"', "max_connections = 8", "bad", '[defaults]\nttl = "1h"']
    for count, change in enumerate(changes, 1):
        let_requests_pass()
        file.write_text(text + change)
        proxy.process.send_signal(signal.SIGHUP)
        eventually(lambda n=count: metric(proxy.admin, "parsicache_reloads_total") == n)
    let_requests_pass()
    servers[0].kill()
    let_requests_pass()
    replay.process.send_signal(signal.SIGINT)
    report = json.loads(replay.process.communicate()[0])
    assert (report["errors"], report["requests"] > 1500) == (0, True)
    assert proxy.stats()["reloads"] == {"applied": 3, "refused": 1}
    assert f"server {servers[0].url} is down" in proxy.log.read_text()


def test_sigusr1_reopens_the_log_and_sighup_needs_no_file(processes, tmp_path):
    proxy = processes.proxy(
        processes.parsicache("origin").url, "--access-log", log := tmp_path / "l"
    )
    fetch(f"{proxy.url}/before")
    eventually(log.read_text)
    log.rename(tmp_path / "rotated")
    proxy.process.send_signal(signal.SIGUSR1)
    eventually(log.exists)
    proxy.process.send_signal(signal.SIGHUP)
    eventually(lambda: "reloaded" in proxy.log.read_text())
    fetch(f"{proxy.url}/after")
    assert "/before" not in eventually(log.read_text)


def test_the_purge_command(processes):
    proxy = processes.proxy(processes.parsicache("origin").url, "--preserve-host")

    def purge(*words):
        return cli("purge", "--replicas", proxy.admin, *words)

    for host in ("a", "b"):
        fetch(f"{proxy.url}/x", headers={"Host": host})
    assert purge("--url", "/x", "--host", "a", "--soft").stdout.endswith("purged 1\n")
    assert purge("--tag", "one", "--tag", "two").stdout.endswith("purged 0\n")
    assert "hint: " in purge("--url", "/x/*").stderr
    assert purge("--all", "--host", "").returncode == purge("--soft").returncode == 2
    assert purge("--host", "b").stdout.endswith("purged 1\n")


def test_systemd_accepts_the_unit(tmp_path):
    text = (ROOT / "deploy/systemd/parsicache.service").read_text()
    (unit := tmp_path / "parsicache.service").write_text(
        text.replace("/opt/parsicache", sys.prefix)
    )
    done = subprocess.run(
        [program("systemd-analyze"), "verify", unit], capture_output=True, text=True
    )
    assert (done.returncode, "parsicache.service" in done.stdout + done.stderr) == (0, False), done
