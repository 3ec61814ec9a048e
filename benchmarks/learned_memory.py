"""Memory over millions of distinct keys: `python -m benchmarks.learned_memory`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.machine import memory
from oracle_service.predictors.registry import build_predictor, parse_predictor
from policies.capacity import Capacity
from policies.registry import build_cache, parse_policy

KEYS, STEP = 2_000_000, 500_000

if __name__ == "__main__":
    cache = build_cache(parse_policy("pooled-query"), Capacity(5000), 8)
    predictor = build_predictor(parse_predictor("learned"), Capacity(5000), 1)
    for key in range(1, KEYS + 1):
        asked = cache.ask(key) or ()
        cache.admit(key, 1, asked, predictor.predict(asked, key) if asked else ())
        predictor.observe(key, 1, key)
        if key % STEP == 0:
            print(f"{key:>9,} distinct keys: {memory(os.getpid(), 'Rss'):.1f} MiB", flush=True)
