"""Which bytes a logged 206 was about."""

import re

from loadgen.logs.log import NO_RANGE
from loadgen.logs.named import Row

_SPAN = r"(\d{0,15})-(\d{0,15})(?![\d,-])(?:/(\d{1,15}))?"
_IN_A_FIELD = re.compile(rf"(?:bytes(?:[= +]|%20|%3D) *)?{_SPAN}", re.IGNORECASE)
_IN_A_LINE = re.compile(rf"(?<![\w?&])bytes[= ]{_SPAN}")


def logged_range(row: Row) -> tuple[int, int, int]:
    """The first and the last byte as `Log.ranges` has them, and the object's size or else 0.

    A `Content-Range` counts before a `Range`. Several ranges in one request count as not logged.
    """
    apart = f"{row.get('first', '')}-{row.get('last', '')}"
    fields = (row.get("out_content_range", ""), row.get("range", ""), apart)
    found = [*map(_IN_A_FIELD.match, fields), _IN_A_LINE.search(row.get("source", ""))]
    for first, last, size in (each.groups("") for each in found if each):
        if (first or last) and not (first and last and int(last) < int(first)):
            return int(first or NO_RANGE), int(last or NO_RANGE), int(size or 0)
    return NO_RANGE, NO_RANGE, 0
