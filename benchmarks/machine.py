"""What the benchmarks read from Linux about their own processes."""

import re
from pathlib import Path

from tests.support.processes import descendants


def memory(pid, field="Pss", children=True):
    """In MiB. Pss shares a page among the processes that map it."""
    pids = [pid, *descendants(pid)] if children else [pid]
    texts = (Path(f"/proc/{each}/smaps_rollup").read_text() for each in pids)
    return sum(int(re.search(rf"^{field}:\s+(\d+)", text, re.M)[1]) for text in texts) / 1024
