"""Keys, as policies and predictors see them: opaque 64-bit hashes."""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

Key = int

_new_hasher = blake2b(digest_size=8).copy  # Quicker than the constructor.


def key_of(name: bytes) -> Key:
    """The same name gives the same key in every process."""
    hasher = _new_hasher()
    hasher.update(name)
    return int.from_bytes(hasher.digest())


def next_times(keys: Sequence[Key]) -> NDArray[np.int64]:
    """For each request, the time of its key's next one.

    The first request is at time 1. A key that never returns gets `len(keys) + 1`, as in the paper.
    """
    values = np.fromiter(keys, np.uint64, len(keys))
    order = np.argsort(values, kind="stable")
    values.sort()
    following = np.empty(len(keys), np.int64)
    following[order[:-1]] = order[1:]
    following[order[:-1][values[1:] != values[:-1]]] = len(keys)
    following[order[-1:]] = len(keys)
    following += 1
    return following
