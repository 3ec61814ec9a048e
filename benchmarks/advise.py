"""How long `advise` takes: `python -m benchmarks.advise [LINES...]`, on made-up combined logs."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.support.processes import cli_json

LINE = '192.0.2.{} - - [{} +0000] "GET {} HTTP/1.1" {} {} "-" "Mozilla/5.0 (X11; Linux x86_64)"\n'


def write_log(path, lines):
    """A day of Zipf traffic, of which a tenth has a tracking parameter and a twentieth fails."""
    rng, pages = np.random.default_rng(1), lines // 3
    weights = 1 / np.arange(1, pages + 1) ** 0.9
    sizes = rng.lognormal(9, 1.5, pages).astype(int).tolist()
    drawn = rng.choice(pages, lines, p=weights / weights.sum()).tolist()
    with path.open("w") as file:
        for number, (page, luck) in enumerate(zip(drawn, rng.random(lines).tolist(), strict=True)):
            moment = time.gmtime(1_741_910_400 + number * 86_400 // lines)
            target = f"/articles/{page}" + f"?gclid={number}" * (luck < 0.1)
            answer = (500, 30) if luck > 0.95 else (200, sizes[page])
            stamp = time.strftime("%d/%b/%Y:%H:%M:%S", moment)
            file.write(LINE.format(number % 250, stamp, target, *answer))


if __name__ == "__main__":
    for count in map(int, sys.argv[1:] or [1_000_000]):
        with tempfile.TemporaryDirectory() as directory:
            write_log(log := Path(directory) / "access.log", count)
            began = time.perf_counter()
            verdict = cli_json("advise", log, "--capacity", "5%", timeout=None)
        print(
            f"{count:,} lines: a verdict in {time.perf_counter() - began:.0f} s, from "
            f"{verdict['sampled_share']:.1%} of the URLs; hit ratio {verdict['hit_ratio']:.4f}, "
            f"LRU's {verdict['lru_hit_ratio']:.4f}"
        )
