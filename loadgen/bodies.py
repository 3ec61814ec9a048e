"""The demo origin's bodies. Each follows from its target, so a replay can check every byte."""

import re
from hashlib import blake2b

from loadgen.simulator import DEFAULT_SIZE

MAX_SIZE = 2**30
MARK = "X-Parsicache-Origin"
"""The demo origin sets this field, to say that its body can be checked."""

_SIZE = re.compile(r"[?&]size=(\d{1,18})(?:&|$)", re.ASCII)


def size_for(target: str) -> int:
    match = _SIZE.search(target)
    return int(match[1]) if match else DEFAULT_SIZE


def digest_for(target: str) -> str:
    return blake2b(target.encode(errors="surrogateescape"), digest_size=16).hexdigest()


def body_for(target: str) -> bytes:
    line, size = f"{digest_for(target)}\n".encode(), size_for(target)
    return (line * (size // len(line) + 1))[:size]
