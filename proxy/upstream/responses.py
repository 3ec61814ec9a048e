"""Reading the head of an origin's response (RFC 9112 §4, §6.3)."""

import re
from dataclasses import dataclass

from proxy.http.framing import Chunked, Counted, Decoder, UntilClose
from proxy.http.heads import Malformed, content_length, keeps_alive, parse_fields
from proxy.http.message import status_line
from proxy.rules.fields import Fields, members

_STATUS_LINE = re.compile(
    rb"(?i:HTTP)/([1-9]\.\d) +([1-9]\d\d)(?: +([^\x00-\x08\x0a-\x1f\x7f]*))?\r?\n"
)
_COMPRESSIONS = re.compile(rb"gzip|deflate|compress|,")


@dataclass(slots=True)
class ResponseHead:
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
    status, fields = int(line[2]), _with_one_length(parse_fields(head[line.end() :]))
    coding, length = fields.values.get(b"transfer-encoding"), fields.values.get(b"content-length")
    keep_alive = keeps_alive(line[1].decode(), fields)
    body: Decoder
    if coding is None:
        body = UntilClose() if length is None else Counted(content_length(length))
    elif length is not None:
        raise Malformed("it has both Content-Length and Transfer-Encoding")
    elif set(members(coding.lower())) == {b"chunked"}:
        body = Chunked()
    elif _COMPRESSIONS.search(coding.lower()):
        raise Malformed("it has a transfer coding that was not asked for")
    else:
        body = UntilClose()
    if status == 101:
        body, keep_alive = UntilClose(), False
    elif method == b"HEAD" or status in (204, 304):
        # A 204 that declares a body may well send one, which must not answer the next request.
        keep_alive &= status != 204 or (coding is None and length in (None, b"0"))
        body = Counted(0)
    return ResponseHead(status, status_line(status, line[3] or b""), fields, body, keep_alive)


def _with_one_length(fields: Fields) -> Fields:
    """RFC 9110 §8.6: a length that is repeated alike is that length."""
    if b"," not in fields.values.get(b"content-length", b""):
        return fields
    lengths = {value.strip() for name, value in fields.lines if name.lower() == b"content-length"}
    if len(lengths) > 1:
        return fields
    return Fields([*fields.without({b"content-length"}), (b"Content-Length", lengths.pop())])
