"""Telling whether a file is a log, and reading it if so."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from loadgen.logs import documents
from loadgen.logs.lines import LAYOUTS, LineReader, NoRequest, TooDeep, any_request, is_ltsv_line
from loadgen.logs.log_format import compile_format
from loadgen.logs.messages import are_messages, is_complaint
from loadgen.logs.named import Row
from loadgen.logs.paths import listed_fields, unusable_field
from loadgen.logs.tables import LogTable, find_table, table_rows
from loadgen.traces.builder import Builder
from loadgen.traces.options import ReadOptions
from loadgen.traces.text import UNTERMINATED, Text
from policies.errors import InputError

LOOKED_AT = 2000
_PROGRESS_EVERY = 8192
_JSON = re.compile(documents.PREAMBLE + r'\s*\[?\s*\{\s*"')
_REQUEST = re.compile(r'\b(?:GET|HEAD|POST)\b.{0,80}?(?:[\s"|,;=]/|https?://)')
_CLOCK = re.compile(r"\d\d:\d\d:\d\d|\b1\d{9}\b")
_WORDS = re.compile(r"[^\s|,;]+")
_ADVICE = "give its nginx log_format or Apache LogFormat as --log-format"


def is_json(text: Text) -> bool:
    return bool(_JSON.match("".join(text.sample[:5])))


def is_combined(text: Text) -> bool:
    lines = list(filter(str.strip, text.sample))
    return 2 * sum(bool(LAYOUTS["combined"].match(line)) for line in lines) >= len(lines) > 0


def is_ltsv(text: Text) -> bool:
    lines = list(filter(str.strip, text.sample))
    return 2 * sum(bool(is_ltsv_line(line)) for line in lines) > len(lines)


def has_fields(text: Text, options: ReadOptions) -> bool:
    """Whether --key-column and its like can name a part of this log."""
    return is_json(text) or is_ltsv(text) or _as_table(text, options) is not None


def has_requests(text: Text) -> bool:
    return any_request(islice(text.start, LOOKED_AT))


def is_mostly_requests(text: Text) -> bool:
    lines = list(filter(str.strip, text.sample))
    return 2 * sum(any_request([line]) for line in lines) > len(lines)


def resembles_a_log(text: Text) -> bool:
    """Requests, sentences with times in them and stack traces are neither keys nor a table."""
    lines = [line for line in text.sample if line.strip()]
    long = [line for line in lines if len(_WORDS.findall(line)) >= 3]
    requests = sum(bool(_REQUEST.search(line)) for line in long)
    timed = sum(bool(_CLOCK.search(line)) and len(line.split()) >= 6 for line in long)
    return bool(lines) and (
        5 * requests >= len(lines) or 2 * timed >= len(lines) or are_messages(lines)
    )


def read_log(text: Text, builder: Builder) -> None:
    builder.sort_by_default |= builder.options.time_column is not None
    if (table := _as_table(text, builder.options)) is None:
        _read_lines(text, builder)
        return
    collector = builder.log_collector()
    for count, (row, where) in enumerate(table_rows(text, table, builder), 1):
        collector.add(row, where)
        if count % _PROGRESS_EVERY == 0:
            builder.show_progress(collector.gets)


def _as_table(text: Text, options: ReadOptions) -> LogTable | None:
    if options.log_format or is_json(text) or is_combined(text) or is_ltsv(text):
        return None
    return find_table(text, options)


def _read_lines(text: Text, builder: Builder) -> None:
    options, collector = builder.options, builder.log_collector()
    own_format = compile_format(options.log_format) if options.log_format else None
    reader, number, found = LineReader(own_format, _chosen_paths(options)), 0, 0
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
            if found % _PROGRESS_EVERY == 0:
                builder.show_progress(collector.gets)
    if not found and number:
        raise _unreadable(text, options, reader.named.first_records)
    builder.note(reader.queries.remark)
    if strays and own_format is None:
        builder.note(f"{strays:,} skipped lines seem to be requests in another layout; {_ADVICE}")
    if text.unterminated and not is_document:
        _check_last_line(line, row, where())
        builder.note(UNTERMINATED)
    for role, path in _chosen_paths(options).items():
        if role not in reader.named.roles_found:
            raise unusable_field(text.name, role, path, reader.named.first_records)


def _check_last_line(line: str, row: Row | None, where: str) -> None:
    if row is None or (not line.endswith("}") and line.replace('\\"', "").count('"') % 2):
        raise InputError(f"{where}: the file is cut off in this line; remove the line to go on")


def _numbered_lines(text: Text) -> Iterator[tuple[int, str]]:
    return enumerate((line.rstrip("\n") for line in text.lines()), 1)


def _is_stray_request(line: str) -> bool:
    is_error_line = ', request: "' in line  # As nginx writes them.
    return "HTTP/" in line and not is_error_line and bool(_REQUEST.search(line))


def _chosen_paths(options: ReadOptions) -> dict[str, str]:
    given = {"target": options.key_column, "size": options.size_column, "time": options.time_column}
    return {role: str(path) for role, path in given.items() if path is not None}


def _unreadable(text: Text, options: ReadOptions, records: list[dict[str, Any]]) -> InputError:
    first = next((line.strip() for line in text.sample if line.strip()), "")[:200]
    if options.log_format:
        return InputError(f"no line of {text.name} matches --log-format; the first is: {first}")
    if records and options.key_column is not None:
        return unusable_field(text.name, "target", str(options.key_column), records)
    if is_json(text) and not records:
        return InputError(
            f"{text.name} begins like JSON, but none of its lines is a whole record of a request; "
            f"give --format keys if each line is a key. It begins: {first}"
        )
    if is_json(text) or is_ltsv(text):
        return InputError(
            f"{text.name} is {'JSON' if is_json(text) else 'LTSV'}, but holds no requests that can "
            f"be told{listed_fields(records)}; give the key's field as --key-column, or give "
            "--format keys"
        )
    if any(_REQUEST.search(line) and not is_complaint(line[:80]) for line in text.sample):
        return InputError(
            f"{text.name} holds no requests in a layout that we know; if it is an access log, "
            f"{_ADVICE}, or --format csv and --key-column for columns. It begins: {first}"
        )
    return InputError(
        f"{text.name} holds no requests: it seems to be an application's messages or other text. "
        f"If it is an access log after all, {_ADVICE}; if each line is a key, give --format keys; "
        f"if it is a table, give --key-column. It begins: {first}"
    )
