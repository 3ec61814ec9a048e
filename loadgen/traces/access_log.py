"""Access logs in common or combined format. The key is the target of a GET."""

import re
from urllib.parse import quote

import numpy as np

from loadgen.traces.builder import Builder, Codes
from loadgen.traces.text import Text
from policies.errors import InputError

_QUOTED = r'"((?:[^"\\]|\\.)*+)"'
_LINE = re.compile(rf'[^"]{{0,512}}?\[([^\]]{{1,64}})\] {_QUOTED} \d{{3}} (\d{{1,15}}|-)(?:\s+|$)')
_WHOLE_TAIL = re.compile(rf'(?:{_QUOTED} {_QUOTED}(?:[^"]|{_QUOTED})*+)?')
_GET = re.compile(r"GET (.+?)(?: HTTP/[\d.]+)?")
_ABSOLUTE = re.compile(r"^https?://[^/?]*/?")
_ESCAPE = re.compile(rb'\\(?:x([0-9a-fA-F]{2})|(["\\]))')
AS_SENT = "".join(map(chr, range(0x21, 0x7F))).replace("#", "")


def is_log(text: Text) -> bool:
    lines = list(filter(str.strip, text.sample))
    return 2 * sum(_LINE.match(line) is not None for line in lines) >= len(lines) > 0


def read_log(text: Text, builder: Builder) -> None:
    codes, number, line = Codes(builder, _target), 0, ""

    def where() -> str:
        return f"{text.name}, line {number}"

    for block in text.blocks():
        keys, times, sizes = [], [], []
        for line in block:
            number += 1
            if (entry := _LINE.match(line)) is None:
                builder.skipped["not a log line"] += bool(line.strip())
            elif (get := _GET.fullmatch(entry[2])) is None:
                builder.skipped["not a GET"] += 1
            else:
                keys.append(codes[get[1]])
                sizes.append(0 if entry[3] == "-" else int(entry[3]))
                try:
                    times.append(builder.clock.parse(entry[1], False, where))
                except ValueError as error:
                    if builder.timed:
                        builder.note(f"times are ignored: {where()}: {entry[1]!r} {error}")
                    builder.timed = False
        builder.add(keys, np.array(times, np.int64), sizes)
    if text.unterminated:
        entry = _LINE.match(line)
        if entry is None or not _WHOLE_TAIL.fullmatch(line, entry.end()):
            raise InputError(
                f"{where()}: the file is cut off in this line; remove the line to go on"
            )
        builder.note("its last line has no line break; check that it was not cut off")


def _target(logged: str) -> str:
    """The target as it can be sent again: the log's escapes undone, other bytes percent-encoded."""
    raw = _ABSOLUTE.sub("/", logged).encode(errors="surrogateescape")
    return quote(_ESCAPE.sub(lambda m: m[2] or bytes.fromhex(m[1].decode()), raw), safe=AS_SENT)
