"""The trace formats, and telling them apart by content. A new one is a reader and a line here."""

from collections.abc import Callable

from loadgen.logs import reading as logs
from loadgen.logs.tables import find_table
from loadgen.traces.builder import Builder
from loadgen.traces.delimiters import sound_table, table_delimiter
from loadgen.traces.keys import read_keys
from loadgen.traces.layout import citibike_layout, has_own_header, is_headed_table
from loadgen.traces.options import ReadOptions
from loadgen.traces.oracle_general import is_oracle_general, read_oracle_general
from loadgen.traces.published import published_format, read_published
from loadgen.traces.published_layouts import PUBLISHED
from loadgen.traces.streams import Source
from loadgen.traces.table import read_citibike, read_csv
from loadgen.traces.text import Text, detect_encoding
from policies.errors import InputError

TEXT_READERS: dict[str, Callable[[Text, Builder], None]] = {
    "keys": read_keys,
    "citibike": read_citibike,
    "csv": read_csv,
    "log": logs.read_log,
    **dict.fromkeys(PUBLISHED, read_published),
}


def read_file(source: Source, builder: Builder) -> None:
    """`source` is no longer compressed."""
    options = builder.options
    encoding = options.encoding or detect_encoding(source.sample)
    if options.format == "oracleGeneral" and b"\0" not in source.sample and source.sample:
        raise InputError(f"{source.name} is text, and not oracleGeneral; leave out --format")
    if options.format == "oracleGeneral" or (encoding is None and is_oracle_general(source.sample)):
        _settle(builder, source, "oracleGeneral")
        read_oracle_general(source, builder)
    elif source.sample[257:263] in (b"ustar\0", b"ustar ") and b"\0" in source.sample[:257]:
        raise InputError(f"{source.name} is a tar archive; unpack it, or pipe `tar -xOf` to -")
    elif encoding is None:
        raise InputError(
            f"{source.name} is neither text nor oracleGeneral, as far as can be told; if it is "
            "one of them, give --encoding or --format oracleGeneral"
        )
    else:
        text = Text(source, encoding)
        found = options.format or _detect(text, options)
        _settle(builder, source, found, found == "log" and logs.has_fields(text, options))
        TEXT_READERS[found](text, builder)


def _detect(text: Text, options: ReadOptions) -> str:
    if options.log_format or logs.is_json(text):
        return "log"
    # A sound table's header counts for more than any lines of a log that its fields may quote.
    is_sound = sound_table(text, options.delimiter) is not None
    names_its_key = is_sound and (options.key_column is not None or has_own_header(text, options))
    if not names_its_key and (logs.is_combined(text) or logs.is_ltsv(text)):
        return "log"
    if options.key_column is not None:
        return "log" if find_table(text, options) else "csv"
    if citibike_layout(text, options):
        return "citibike"
    if "".join(text.sample[:5]).lstrip().lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError(
            f"{text.name} is a web page, as a failed download leaves; fetch it again, or give "
            "--format keys if each line is a key"
        )
    if published := published_format(text, options):
        return published
    if find_table(text, options):
        return "log"
    if options.delimiter or has_own_header(text, options):
        return "csv"
    if is_sound:
        return "log" if logs.is_mostly_requests(text) else "csv"
    if logs.has_requests(text) or (logs.resembles_a_log(text) and not is_headed_table(text)):
        return "log"
    return "csv" if table_delimiter(text) else "keys"


def _settle(builder: Builder, source: Source, found: str, has_fields: bool = False) -> None:
    options = builder.options
    if builder.format not in ("", found):
        raise InputError(
            f"{source.name} is in format {found}, but the file before it in {builder.format}; "
            "read them apart, or give --format if they are alike"
        )
    if options.format not in (None, found):
        raise InputError(
            f"{source.name} is binary, like oracleGeneral, and not {options.format}; "
            "leave out --format"
        )
    columns = [name for name in ("key", "size", "time") if getattr(options, f"{name}_column")]
    if columns and not (has_fields or found == "csv"):
        advice = "describe its lines with --log-format, or " * (found == "log")
        raise InputError(
            f"{source.name} is read as format {found}, which takes no --{columns[0]}-column; leave "
            f"that out, or {advice}read it as a table with --format csv and --key-column"
        )
    if options.log_format and found != "log":
        raise InputError(
            f"--log-format is for logs, and {source.name} is read as {found}; leave it out"
            + ", or leave out --format" * (found != "oracleGeneral")
        )
    builder.format = found
