"""Where a table's header is, and which columns are wanted."""

import re
from dataclasses import dataclass, replace

from loadgen.traces.delimiters import (
    DELIMITERS,
    Row,
    first_rows,
    is_number,
    sound_table,
    table_delimiter,
    usual_width,
)
from loadgen.traces.options import ReadOptions
from loadgen.traces.text import Text, from_code_page
from policies.errors import InputError

_STATION, _START = ("startstationid",), ("starttime", "startedat", "startdate")
_MAX_SHOWN = 60


@dataclass(frozen=True)
class Layout:
    delimiter: str
    first_line: int
    """The lines before the data."""
    header: Row | None
    width: int
    key: int
    size: int | None = None
    time: int | None = None
    ours: bool = False
    """The columns were found by the names that `trace convert` writes."""


def simple(name: str) -> str:
    return re.sub(r"[\W_]", "", from_code_page(name).casefold())


def citibike_layout(text: Text, options: ReadOptions) -> Layout | None:
    found = find_header(text, options, _STATION[0])
    if found is None:
        return None
    delimiter, line, header = found
    names = [simple(cell) for cell in header]
    time = next((names.index(name) for name in _START if name in names), None)
    return Layout(delimiter, line, header, len(header), names.index(_STATION[0]), None, time)


def table_layout(text: Text, options: ReadOptions) -> Layout:
    wanted = (options.key_column, options.size_column, options.time_column)
    named = [str(column) for column in wanted if column is not None and not str(column).isdecimal()]
    ours = options.key_column is None
    found = find_header(text, options, "key" if ours else named[0]) if ours or named else None
    if ours and found and not _is_own_header(text, *found):
        found = None
    if found is None and (ours or named):
        raise _lacking(text, options, None if ours else named[0])
    delimiter, line, header = found or _guess_header(text, options)
    names = [simple(cell) for cell in header or ()]
    width = len(header) if header else usual_width(text, delimiter)
    if ours:
        pairs = zip(wanted, ("key", "size", "time"), strict=True)
        key, size, time = (given or (name if name in names else None) for given, name in pairs)
        wanted = (key, size, time)

    layout = Layout(delimiter, line, header, width, 0, ours=ours)
    places = [None if each is None else column_place(text, layout, each) for each in wanted]
    return replace(layout, key=places[0] or 0, size=places[1], time=places[2])


def column_place(text: Text, layout: Layout, column: str | int) -> int:
    """Of a column that the user gives by name, or by number from 1."""
    header = layout.header or []
    if str(column).isdecimal():
        if not 1 <= int(column) <= layout.width:
            raise InputError(
                f"{text.name} has columns 1 to {layout.width}, so no column {column}; if it has "
                "more, --delimiter says what separates them"
            )
        return int(column) - 1
    exact = [n for n, cell in enumerate(header) if cell.strip() == column]
    found = exact or [n for n, cell in enumerate(header) if simple(cell) == simple(str(column))]
    if len(found) > 1:
        numbers = " or ".join(str(place + 1) for place in found)
        raise InputError(f"{text.name} has several columns like {column!r}; give {numbers} instead")
    if not found:
        raise _no_column(text, str(column), layout.first_line, header)
    return found[0]


def has_own_header(text: Text, options: ReadOptions) -> bool:
    """Whether it has a column named `key`, as `trace convert` writes it."""
    if simple(next(filter(str.strip, text.sample), "")) == "key":
        return True
    found = find_header(text, options, "key")
    if found is None or not _is_own_header(text, *found):
        return False
    return len(found[2]) == usual_width(text, found[0])


def is_headed_table(text: Text) -> bool:
    """Whether its first full row has only words, as the names of columns do."""
    if (delimiter := table_delimiter(text)) is None:
        return False
    width = usual_width(text, delimiter)
    first = next((row for _, row in first_rows(text, delimiter) if len(row) == width), [])
    are_names = sum(map(bool, first)) > 1 and not any(cell[:1].isdigit() for cell in first)
    return are_names and not re.search(r"\d\d|/", "".join(first))


def find_header(text: Text, options: ReadOptions, name: str) -> tuple[str, int, Row] | None:
    """The delimiter, the line and the cells of a header that has this name."""
    if options.header_row is None and (sound := sound_table(text, options.delimiter)):
        named = (found for found in sound.headings if simple(name) in map(simple, found[1]))
        return next(((sound.delimiter, *found) for found in named), None)
    for delimiter in options.delimiter or DELIMITERS + " ":
        width = usual_width(text, delimiter)
        if width < 2 and table_delimiter(text) and not options.delimiter:
            continue
        for line, row in first_rows(text, delimiter):
            if options.header_row in (None, line) and simple(name) in map(simple, row):
                return delimiter, line, row[row[0] == "#Fields:" :]  # As in a W3C log.
    return None


def _is_own_header(text: Text, delimiter: str, line: int, header: Row) -> bool:
    """Unasked, only a plain `key` in the table's first row will do."""
    earlier = (row for number, row in first_rows(text, delimiter) if number < line)
    filled = min(2, len(header))
    named = "key" in [cell.strip().lower() for cell in header] and not any(map(is_number, header))
    if delimiter == " " and (usual := table_delimiter(text)) != " ":
        named &= usual is None and "key" in header  # Otherwise it is a word of some name.
    return named and not any(
        len(row) == len(header) and sum(map(bool, row)) >= filled for row in earlier
    )


def _guess_header(text: Text, options: ReadOptions) -> tuple[str, int, Row | None]:
    """For columns given by number. A header has words where the rows below have numbers."""
    delimiter = options.delimiter or table_delimiter(text) or ","
    width, rows = usual_width(text, delimiter), list(first_rows(text, delimiter))
    if options.header_row is not None:
        return delimiter, options.header_row, dict(rows).get(options.header_row)
    full = [
        (n, row) for n, row in rows if len(row) == width and sum(map(bool, row)) >= min(2, width)
    ]
    if not full:
        return delimiter, 0, None
    (line, first), below = full[0], [row for _, row in full[1:]]
    numeric = [i for i in range(width) if all(is_number(row[i] or "0") for row in below)]
    words = [i for i in numeric if not is_number(first[i] or "0")]
    if below and words and words == numeric:
        return delimiter, line, first
    repeated = any(first[i] == row[i] for row in below for i in range(width))
    if (numeric and not (words and below)) or repeated:
        return delimiter, line - 1, None
    raise InputError(
        f"{text.name}, line {line}: cannot tell whether this is a header; "
        f"give --header-row {line} if it is, or --header-row 0 if there is none"
    )


def _lacking(text: Text, options: ReadOptions, column: str | None) -> InputError:
    delimiter = options.delimiter or table_delimiter(text) or ","
    width = usual_width(text, delimiter)
    rows = (
        found for found in first_rows(text, delimiter) if sum(map(bool, found[1])) >= min(2, width)
    )
    sound = sound_table(text, delimiter)
    line, row = sound.headings[0] if sound else next(rows, (1, []))
    if options.header_row is not None and column is not None:
        line = options.header_row
        row = dict(first_rows(text, delimiter)).get(line, [])
    if column is not None:
        return _no_column(text, column, line, row)
    advice = ""
    if any(map(is_number, row)):
        advice = ", or the --format of a published trace, such as webcachesim for time, id and size"
    return InputError(
        f"{text.name} is a table (line {line} has: {_shown(row)}); give the key's column as "
        f"--key-column{advice}, or --format keys if each whole line is a key"
    )


def _no_column(text: Text, column: str, line: int, header: Row) -> InputError:
    if not header:
        return InputError(
            f"{text.name} is read without a header, so {column!r} names nothing; give the "
            "column's number, or the header's line as --header-row"
        )
    if len(header) == 1 and column in header[0]:
        return InputError(
            f"{text.name}, line {line}, is read as one column, {header[0][:80]!r}; --delimiter "
            f"says what separates {column!r} from the others"
        )
    return InputError(
        f"{text.name} has no column {column!r}; line {line} has: {_shown(header)}. Give one of "
        "these or a number, or the header's line as --header-row"
    )


def _shown(row: Row) -> str:
    names = (" ".join(from_code_page(cell).split())[:80] for cell in row[:_MAX_SHOWN])
    return ", ".join(names) + ", ..." * (len(row) > _MAX_SHOWN)
