"""What the user may say about how a trace is to be read."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from loadgen.traces.published_layouts import PUBLISHED
from policies.errors import InputError

FORMATS = ("keys", "citibike", "csv", "log", "oracleGeneral", *PUBLISHED)
CHOICES = {
    "format": FORMATS,
    "order": ("time", "file"),
    "date_order": ("mdy", "dmy", "ymd"),
    "decimal_mark": (".", ","),
}
CITIBIKE_URL = "https://s3.amazonaws.com/tripdata/"


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """None leaves the matter to the content."""

    format: str | None = None
    order: str | None = None
    month: str | None = None
    member: str | None = None
    key_column: str | int | None = None
    size_column: str | int | None = None
    time_column: str | int | None = None
    header_row: int | None = None
    delimiter: str | None = None
    decimal_mark: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    log_format: str | None = None
    number_column: str | None = None
    """A table's column of numbers to keep as well, for `Trace.column`."""
    citibike_url: str = CITIBIKE_URL
    cache_dir: Path | None = None
    progress: Callable[[str, int, int | None], None] | None = None
    """Called with what is being done, how much of it is, and how much there is."""

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} must be one of {', '.join(choices)}")
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or mark.isalnum() or mark in '"\r\n'):
            raise InputError(f"a delimiter is one punctuation mark, a tab or a space, not {mark!r}")
