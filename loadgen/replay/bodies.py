"""The demo origin's bodies. Each follows from its target, so a replay can check every byte."""

import re
from hashlib import blake2b

from loadgen.traces.trace import DEFAULT_SIZE

MAX_SIZE = 2**30
MARK = "X-Parsicache-Origin"
"""The demo origin sets this field, to say that its body can be checked."""

SIZE_FIELD = "X-Parsicache-Size"
"""Asks for a body of this size, where the target is a real one and cannot say."""

_SIZE = re.compile(r"[?&]size=(\d{1,18})(?:&|$)", re.ASCII)


def size_for(target: str, asked: int | None = None) -> int:
    if asked is not None:
        return asked
    match = _SIZE.search(target)
    return int(match[1]) if match else DEFAULT_SIZE


def digest_for(target: str) -> str:
    return blake2b(target.encode(errors="surrogateescape"), digest_size=16).hexdigest()


def body_for(target: str, asked: int | None = None) -> bytes:
    line, size = f"{digest_for(target)}\n".encode(), size_for(target, asked)
    return (line * (size // len(line) + 1))[:size]
