"""Reading the head of an origin's response (RFC 9112 §4, §6.3)."""

import re

import msgspec

from proxy.http.framing import Chunked, ChunkedOnce, Counted, Decoder, UntilClose
from proxy.http.heads import (
    Malformed,
    keeps_alive,
    parse_fields,
    with_plain_length,
)
from proxy.http.message import status_line
from proxy.limits import MAX_RESPONSE_FIELDS
from proxy.rules.fields import Fields, members

_STATUS_LINE = re.compile(
    rb"(?i:HTTP)/([1-9]\.\d) ++([1-9]\d\d)(?: ++([^\x00-\x08\x0a-\x1f\x7f]*+))?\r?\n"
)
# Any known transfer or content coding, and any list. A lone name that nobody knows
# cannot have been applied for us to undo, and its body ends with the connection (§6.3).
_CODINGS = re.compile(
    rb"chunked|zip|deflate|compress|zstd|lz4|lzma|snappy|aes128gcm|[,;]|\b(?:br|dcb|dcz|exi|xz)\b"
)


class ResponseHead(msgspec.Struct):
    status: int
    status_line: bytes
    fields: Fields
    body: Decoder
    keep_alive: bool


def parse_response(head: bytes, method: bytes) -> ResponseHead:
    """Raises Malformed."""
    line = _STATUS_LINE.match(head)
    if line is None:
        raise Malformed("the status line is malformed")
    if head.count(b"\n") > MAX_RESPONSE_FIELDS + 2:
        raise Malformed(f"it has over {MAX_RESPONSE_FIELDS} fields")
    status, version = int(line[2]), line[1].decode()
    fields = with_plain_length(_with_one_length(parse_fields(head[line.end() :])))
    coding, length = fields.values.get(b"transfer-encoding"), fields.values.get(b"content-length")
    body = _body_decoder(coding, length)
    keep_alive = keeps_alive(version, fields) and (coding is None or version != "1.0")  # §6.1
    if status == 101:
        body, keep_alive = UntilClose(), False
    elif method == b"HEAD" or status in (204, 304):
        # A careless origin sends the body that it declares, which must not answer the next request.
        declares_none = length == b"0" or (length is None and status in (204, 304))
        body, keep_alive = Counted(0), keep_alive and declares_none and coding is None
    return ResponseHead(status, status_line(status, line[3] or b""), fields, body, keep_alive)


def _body_decoder(coding: bytes | None, length: bytes | None) -> Decoder:
    if coding is None:
        return UntilClose() if length is None else Counted(int(length))
    if length is not None:
        raise Malformed("it has both Content-Length and Transfer-Encoding")
    if set(codings := members(coding.lower())) == {b"chunked"}:
        return Chunked() if len(codings) == 1 else ChunkedOnce()
    if _CODINGS.search(coding.lower()):
        raise Malformed("it has a transfer coding that was not asked for")
    return UntilClose()


def _with_one_length(fields: Fields) -> Fields:
    """RFC 9110 §8.6: a length that is repeated alike is that length."""
    if b"," not in fields.values.get(b"content-length", b""):
        return fields
    lengths = {value for name, value in fields.lines if name.lower() == b"content-length"}
    if len(lengths) > 1:
        return fields
    return fields.without({b"content-length"}).plus((b"Content-Length", lengths.pop()))
