"""The paper's lower-bound instance."""

import numpy as np

from loadgen.traces.synthetic import MAX_GENERATED
from loadgen.traces.trace import Trace
from policies.errors import InputError


def lower_bound(*, k: int = 32, phases: int = 50, seed: int = 1, repeats: bool = True) -> Trace:
    """Each phase after the first asks for a new key, then for k - 1 of the last phase's at random.

    At capacity k the optimum misses k + phases - 1 times. Before each new key of a phase, all that
    the phase has had so far is repeated k times, which punishes the eviction of a marked key. A
    marking policy misses the same without `repeats`, on a far shorter trace.
    """
    if k < 2 or phases < 1 or seed < 0:
        raise InputError(
            "lower-bound needs k of 2 or more, phases of 1 or more, and a seed of 0 or more"
        )
    length = k + (phases - 1) * (k + repeats * k * k * (k - 1) // 2)
    if length > MAX_GENERATED:
        raise InputError(
            f"lower-bound with k={k} and phases={phases} has {length:,} requests, over the limit "
            f"of {MAX_GENERATED:,}; make it smaller" + ", or add repeats=false" * repeats
        )
    rng = np.random.RandomState(seed % 2**32)
    keys = np.arange(k, dtype=np.uint32)
    pieces = [keys]
    for clean in range(k, k + phases - 1):
        keys = np.concatenate([np.array([clean], np.uint32), rng.permutation(keys)[:-1]])
        if repeats:
            for place in range(k):
                pieces += [np.tile(keys[:place], k), keys[place : place + 1]]
        else:
            pieces.append(keys)
    names = [str(key) for key in range(k + phases - 1)]
    return Trace("lower-bound", "lower-bound", names, np.concatenate(pieces))
