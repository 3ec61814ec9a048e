"""Telling whether a file is a log, and reading it if so."""

import re
from collections.abc import Iterator
from itertools import islice

from loadgen.logs import documents
from loadgen.logs.lines import LAYOUTS, LineReader, NoRequest, TooDeep
from loadgen.logs.log_format import compile_format
from loadgen.logs.named import Row
from loadgen.traces.builder import Builder
from loadgen.traces.options import ReadOptions
from loadgen.traces.text import Text
from policies.errors import InputError

LOOKED_AT = 2000
_JSON = re.compile(r'\s*\[?\s*\{\s*"')
_REQUEST = re.compile(r'\b(?:GET|HEAD|POST)\b.{0,80}?(?:[\s"|,;=]/|https?://)')
_CLOCK = re.compile(r"\d\d:\d\d:\d\d|\b1\d{9}\b")
_WORDS = re.compile(r"[^\s|,;]+")
_ADVICE = "give its nginx log_format or Apache LogFormat as --log-format"


def is_json(text: Text) -> bool:
    return bool(_JSON.match("".join(text.sample[:5])))


def is_combined(text: Text) -> bool:
    lines = list(filter(str.strip, text.sample))
    return 2 * sum(bool(LAYOUTS["combined"].match(line)) for line in lines) >= len(lines) > 0


def has_requests(text: Text) -> bool:
    """Whether any of its first lines is in a layout that we know."""
    reader = LineReader(None, {})
    for line in islice(text.start, LOOKED_AT):
        try:
            return bool(reader.row(line.rstrip("\n")))
        except NoRequest:
            continue
        except TooDeep:
            return True  # Reading it will say so.
    return False


def resembles_a_log(text: Text) -> bool:
    """Whole sentences with times or requests in them are neither keys nor a table."""
    lines = [line for line in text.sample if line.strip()]
    long = [line for line in lines if len(_WORDS.findall(line)) >= 3]
    requests = sum(bool(_REQUEST.search(line)) for line in long)
    timed = sum(bool(_CLOCK.search(line)) and len(line.split()) >= 6 for line in long)
    return bool(lines) and (5 * requests >= len(lines) or 2 * timed >= len(lines))


def read_log(text: Text, builder: Builder) -> None:
    options, collector = builder.options, builder.log_collector()
    own_format = compile_format(options.log_format) if options.log_format else None
    reader, number, found = LineReader(own_format, _chosen_paths(options)), 0, 0
    builder.sort_by_default |= options.time_column is not None
    is_document, strays, line = documents.is_document(text), 0, ""

    def where() -> str:
        return f"{text.name}, line {number}"

    row: Row | None = None
    for number, line in documents.records(text) if is_document else _numbered_lines(text):
        try:
            row = reader.row_of_record(line) if is_document else reader.row(line)
        except NoRequest as skip:
            row = None
            if skip.args and not (number < 5 and str(line).startswith("#")):
                builder.skipped[skip.args[0]] += 1
                strays += isinstance(line, str) and _is_stray_request(line)
        except TooDeep as error:
            raise InputError(f"{where()}: {error}") from None
        else:
            found += 1
            for _ in range(int(row.get("repeats", 1))):
                collector.add(row, where)
            if found % 8192 == 0:
                builder.show_progress(collector.gets)
    if not found and number:
        raise _unreadable(text, options)
    if strays and own_format is None:
        builder.note(f"{strays:,} skipped lines seem to be requests in another layout; {_ADVICE}")
    if text.unterminated and not is_document:
        if row is None or (not line.endswith("}") and line.replace('\\"', "").count('"') % 2):
            raise InputError(
                f"{where()}: the file is cut off in this line; remove the line to go on"
            )
        builder.note("its last line has no line break; check that it was not cut off")
    for role, path in _chosen_paths(options).items():
        if role not in reader.named.roles_found:
            raise InputError(f"{text.name}: no record has a {role} at {path!r}{_fields(text)}")


def _numbered_lines(text: Text) -> Iterator[tuple[int, str]]:
    return enumerate((line.rstrip("\n") for line in text.lines()), 1)


def _is_stray_request(line: str) -> bool:
    is_error_line = ', request: "' in line  # As nginx writes them.
    return "HTTP/" in line and not is_error_line and bool(_REQUEST.search(line))


def _chosen_paths(options: ReadOptions) -> dict[str, str]:
    given = {"target": options.key_column, "size": options.size_column, "time": options.time_column}
    return {role: str(path) for role, path in given.items() if path is not None}


def _unreadable(text: Text, options: ReadOptions) -> InputError:
    first = next((line.strip() for line in text.sample if line.strip()), "")
    if options.log_format:
        return InputError(
            f"no line of {text.name} matches --log-format; the first is: {first[:200]}"
        )
    if is_json(text) and options.key_column is not None:
        return InputError(f"{text.name} has no field {options.key_column!r}{_fields(text)}")
    if is_json(text):
        return InputError(
            f"{text.name} is JSON, but no request can be told in it{_fields(text)}; give the key's "
            "field as --key-column, with dots for a path, or give --format keys"
        )
    return InputError(
        f"{text.name} seems to be a log, but in no layout that we know; {_ADVICE}, or else "
        f"--key-column for columns or --format keys for whole lines. It begins: {first[:200]}"
    )


def _fields(text: Text) -> str:
    names = dict.fromkeys(re.findall(r'"([^"\\]{1,40})"\s*:', "".join(text.sample[:40])[:10_000]))
    return f" (it has {', '.join(islice(names, 20))})" if names else ""
