"""The public HTTP caching test suite, against a proxy with default options."""

import json
import re
import subprocess

from tests.support.needs import ROOT, lacking, program, shared
from tests.support.processes import free_port

SUITE = ROOT / "build" / "http-cache-tests"


def test_the_score_holds_and_the_docs_explain_every_failure(processes):
    runner = shared("tools/http-conformance.mjs")
    if not (SUITE / "node_modules").exists():
        lacking("the test suite: run `make conformance-suite`")
    proxy = processes.proxy(f"http://127.0.0.1:{(port := free_port())}")
    command = [program("node"), runner, SUITE, str(port), str(proxy.port), "--failures"]
    *failures, last = subprocess.check_output(command, text=True).splitlines()
    score, docs = json.loads(last), (ROOT / "docs/http.md").read_text()
    failed = {line.split()[1] for line in failures if line.startswith(("required", "optimal"))}
    assert failed <= set(re.findall(r"`([\w=-]+)`", docs)), failures
    for kind, (passed, total) in score.items():
        documented = re.search(rf"(\d+) of {total} {kind}", docs)
        assert passed >= int(documented[1]) >= {"required": 135, "optimal": 68}[kind], failures
