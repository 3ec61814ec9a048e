"""Reading a trace that has one key a line."""

import re

from loadgen.traces.builder import NO_KEY, Builder, Codes
from loadgen.traces.text import Text

MARKER = "a marker line"
"""The cause under which such lines are counted."""

is_marker = re.compile(
    r"[-*=#~_+.%$@!<>^][-*=#~_+.%$@!<>^ ]*"  # Marks alone, as the LIRS traces have.
    r"|(?:[#;%*]|//|[-*=#]{2,})\s.*|#[a-z].*"  # Comments and captions.
    r"|[\[<]?(?:begin|start|end|eof)(?:[ _-](?:of[ _-])?(?:trace|file))?[\]>]?",
    re.IGNORECASE,
).fullmatch
_is_id = re.compile(r"(?=\D*\d)[\w.:-]+|[a-fA-F]+").fullmatch


def read_keys(text: Text, builder: Builder) -> None:
    """Markers are skipped only among ids: among words or paths, `*` may be a key like any other."""
    codes = Codes(builder, str.strip)
    for block in text.blocks():
        builder.add(filter(NO_KEY.__ne__, map(codes.__getitem__, block)))
    markers = dict.fromkeys(filter(is_marker, builder.places))
    lines = [line.strip() for line in text.sample if line.strip()]
    if markers and builder.options.format is None and _are_ids(builder.places.keys() - markers):
        builder.drop(markers, f"{MARKER}, such as {next(iter(markers))[:40]!r}")
        lines = [line for line in lines if line not in markers]
    elif markers:
        builder.note(f"{next(iter(markers))[:40]!r} is read as a key; remove it if it is a marker")
    first, *rest = lines or [""]
    if rest and not (first.isdigit() or first in markers) and all(map(str.isdigit, rest)):
        builder.note(
            f"its first line, {first[:40]!r}, is read as a key; remove it if it is a heading"
        )


def _are_ids(keys: set[str]) -> bool:
    """Whether these are numbers or the like, but for a heading or a few odd ones."""
    odd = sum(not _is_id(key) for key in keys)
    return odd <= max(1, len(keys) // 10) and 2 * odd < len(keys)
