"""The file in which an oracle keeps its models: written atomically, and never holding code.

Version 1: the line b"parsicache model 1\\n", the SHA-256 of the rest, then a MessagePack map from
each proxy's name to its predictor's state.
"""

import hashlib
import os
import re
from pathlib import Path

import msgspec

from policies.errors import InputError

VERSION = 1
MAX_SIZE = 64 * 2**20

_HEADING = re.compile(rb"parsicache model (\d{1,6})\n")
_DIGEST_SIZE = 32


def read_state(path: Path) -> dict[str, bytes]:
    """Empty if there is no such file yet."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_SIZE)
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot read --state {path}: {error.strerror}") from error
    heading = _HEADING.match(content)
    if heading is None:
        raise unusable(path, "is not a parsicache model, or its start is damaged")
    if int(heading[1]) != VERSION:
        raise unusable(
            path, f"has format version {int(heading[1])}, and this release reads {VERSION}"
        )
    start = heading.end() + _DIGEST_SIZE
    if hashlib.sha256(content[start:]).digest() != content[heading.end() : start]:
        raise unusable(path, "is damaged: its checksum does not match")
    try:
        return msgspec.msgpack.decode(content[start:], type=dict[str, bytes])
    except msgspec.DecodeError as error:
        raise unusable(path, f"is damaged: {error}") from error


def write_state(path: Path, states: dict[str, bytes]) -> None:
    """Raises OSError, leaving the last file whole."""
    payload = msgspec.msgpack.encode(states)
    final = path.resolve()
    partial = final.with_name(f".{final.name}.{os.getpid()}.part")
    try:
        with partial.open("wb") as file:
            file.write(
                b"parsicache model %d\n%b%b" % (VERSION, hashlib.sha256(payload).digest(), payload)
            )
            file.flush()
            os.fsync(file.fileno())
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


def unusable(path: Path, problem: str) -> InputError:
    return InputError(
        f"--state {path} {problem}. It was left as it is; move it away to start afresh"
    )
