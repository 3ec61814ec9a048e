"""How much a cache holds: a count of objects, or of bytes."""

import re
from dataclasses import dataclass
from decimal import Decimal

from policies.errors import InputError

_BINARY = {"TiB": 2**40, "GiB": 2**30, "MiB": 2**20, "KiB": 2**10}
_DECIMAL = {"TB": 10**12, "GB": 10**9, "MB": 10**6, "kB": 10**3, "B": 1}
_UNITS = {name.lower(): factor for name, factor in (_BINARY | _DECIMAL).items()}
_SIZE = re.compile(r"(\d{1,19}(?:\.\d+)?)\s*([a-z]+)", re.ASCII)
_LARGEST = 2**62


def parse_size(text: str) -> int | None:
    """The bytes in `256MiB` or `1.5GB`; None if the text is no size."""
    match = _SIZE.fullmatch(text.strip().lower())
    if match is None or match[2] not in _UNITS:
        return None
    return int(Decimal(match[1]) * _UNITS[match[2]])


def format_size(size: int) -> str:
    """The shortest spelling that `parse_size` reads back exactly."""
    units = (_BINARY | _DECIMAL).items()
    return min((f"{size // unit}{name}" for name, unit in units if size % unit == 0), key=len)


def readable_size(size: float) -> str:
    """Rounded, for people: `53.5 MiB`."""
    for name, unit in _BINARY.items():
        if size >= unit:
            return f"{size / unit:.1f}".removesuffix(".0") + f" {name}"
    return f"{size:.0f} B"


@dataclass(frozen=True, slots=True)
class Capacity:
    """`amount` objects or, with `in_bytes`, `amount` bytes."""

    amount: int
    in_bytes: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.amount <= _LARGEST:
            unit = "byte" if self.in_bytes else "object"
            bound = f"at least 1 {unit}" if self.amount <= 0 else f"at most 2^62 {unit}s"
            raise InputError(f"capacity must be {bound}, not {self.amount}")

    @classmethod
    def parse(cls, text: str) -> "Capacity":
        if re.fullmatch(r"-?\d{1,30}", text.strip(), re.ASCII):
            return cls(int(text))
        size = parse_size(text)
        if size is None:
            raise InputError(
                f"capacity {text!r} is neither a count of objects (500) nor a size (256MiB, 1.5GB)"
            )
        return cls(size, in_bytes=True)

    def scaled(self, factor: float) -> "Capacity":
        return Capacity(min(_LARGEST, max(1, int(self.amount * factor))), self.in_bytes)

    def weight(self, size: int) -> int:
        """What an object of `size` bytes takes of this capacity."""
        return max(size, 1) if self.in_bytes else 1

    @property
    def readable(self) -> str:
        return readable_size(self.amount) if self.in_bytes else f"{self.amount:,}"

    def as_json(self) -> int | str:
        return str(self) if self.in_bytes else self.amount

    def __str__(self) -> str:
        return format_size(self.amount) if self.in_bytes else str(self.amount)
