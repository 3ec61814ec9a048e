"""One spelling for all the equivalent ones of a target or a host (RFC 3986 §6.2).

Targets reach the origin, and key the cache, as they were sent. Purges and invalidations compare
them in this spelling, so that none of the others is missed.
"""

import re
from urllib.parse import quote_from_bytes, unquote_to_bytes

_VISIBLE = bytes(range(0x21, 0x7F))
_NEED_NO_RESPELLING = _VISIBLE.translate(None, b"%#+")
# Escapes of these characters mean something else than the characters do, so they stay escapes.
_PATH_DELIMITERS = re.compile(rb"(%2F|%3F)", re.IGNORECASE)
_QUERY_DELIMITERS = re.compile(rb"(%26|%3D|%2B)", re.IGNORECASE)
_reads_in_several_ways = re.compile(rb"[%\\;#]|//|/\.").search
_SLASHES = re.compile(rb"//+")
_PATH_PARAMETERS = re.compile(rb";[^/]*")
_SAFE = _VISIBLE.translate(None, b"%#")


def canonical_target(target: bytes) -> bytes:
    """Visible ASCII, with no fragment, no dot segment and no needless escape."""
    if not target.translate(None, _NEED_NO_RESPELLING) and target.find(b"/.") < 0:
        return target
    path, mark, query = target.partition(b"#")[0].partition(b"?")
    path = without_dot_segments(_escaped_anew(path, _PATH_DELIMITERS))
    return path + mark + _escaped_anew(query.replace(b"+", b" "), _QUERY_DELIMITERS)


def canonical_prefix(prefix: bytes) -> bytes:
    """A last segment of `.` or `..` is only the start of a name, such as `/.well-known`."""
    return canonical_target(prefix.partition(b"#")[0] + b"_")[:-1]


def path_readings(target: bytes) -> list[bytes]:
    """The decoded paths that origins may take `target` for. The first is the usual one.

    Servers differ in whether they merge slashes and resolve dots, and some also read a backslash
    as a slash, or drop what follows a semicolon.
    """
    path = target.partition(b"?")[0]
    if not _reads_in_several_ways(path):
        return [path]
    decoded = unquote_to_bytes(path.partition(b"#")[0])
    readings = []
    for text in (decoded, _PATH_PARAMETERS.sub(b"", decoded.replace(b"\\", b"/"))):
        merged = _SLASHES.sub(b"/", text)
        readings += [without_dot_segments(merged), without_dot_segments(text), merged, text]
    dots_before_decoding = unquote_to_bytes(without_dot_segments(path))
    return list(dict.fromkeys([*readings, dots_before_decoding]))


def host_name(host: bytes) -> bytes:
    """Without its port and its final dot."""
    name, colon, port = host.lower().rpartition(b":")
    return (name if colon and b"]" not in port else host.lower()).removesuffix(b".")


def without_dot_segments(path: bytes) -> bytes:
    """§5.2.4"""
    segments = path.split(b"/")
    kept = segments[:1]
    for segment in segments[1:]:
        if segment == b"..":
            del kept[max(1, len(kept) - 1) :]
        elif segment != b".":
            kept.append(segment)
    if segments[-1] in (b".", b".."):
        kept.append(b"")
    return b"/".join(kept)


def _escaped_anew(text: bytes, delimiters: re.Pattern[bytes]) -> bytes:
    pieces = delimiters.split(text)
    pieces[::2] = [quote_from_bytes(unquote_to_bytes(each), _SAFE).encode() for each in pieces[::2]]
    pieces[1::2] = map(bytes.upper, pieces[1::2])
    return b"".join(pieces)
