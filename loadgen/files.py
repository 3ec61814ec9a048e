"""Writing a file so that it is whole or untouched."""

import contextlib
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from policies.errors import InputError


@contextlib.contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    in_place = path.exists() and not path.is_file()  # A pipe or a device must not be replaced.
    final = path if in_place else path.resolve()
    partial = final if in_place else final.with_name(f".{final.name}.{secrets.token_hex(4)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
        if not in_place:
            partial.replace(final)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if not in_place:
            with contextlib.suppress(OSError):
                partial.unlink()
