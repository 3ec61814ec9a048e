"""A small response that has come in one read, and stays bytes.

The rules read it by its summary (see `proxy/rules/scanner.py`). Within a second, a site's responses
have few different ones, so what follows from each is remembered as its *outline*.
"""

import re

import msgspec

from proxy.http.framing import Chunked
from proxy.http.heads import Malformed
from proxy.limits import MAX_SMALL_BODY
from proxy.rules.fields import Fields, parse_date, summarize_response
from proxy.rules.freshness import Defaults
from proxy.rules.memo import Memo
from proxy.rules.names import TAG_FIELDS
from proxy.rules.reasons import Reason
from proxy.rules.storing import Terms, terms_of, why_never_store

_ORDINARY_LINE = re.compile(rb"HTTP/1\.1 (20[0-3]|30[0-378]) (?! )[ -~]{0,64}+\r\n")
_VALUES_TO_READ = frozenset({b"age", *TAG_FIELDS})
MAX_ROUTES = 4


class Outline(msgspec.Struct):
    status: int
    status_line: bytes
    fields: Fields
    """Those of the summary."""
    is_chunked: bool
    goes_as_it_is: bool
    """It has a `Date`, and no `Location` that may have to be rewritten."""
    forbidden: Reason | None
    _terms: dict[int, Terms | None] = {}

    def terms(self, rules: int, defaults: Defaults) -> Terms | None:
        """Under a route's rules. None if they depend on values that a summary leaves out."""
        if rules not in self._terms:
            if len(self._terms) >= MAX_ROUTES:
                self._terms.clear()
            self._terms[rules] = self._terms_if_known(defaults)
        return self._terms[rules]

    def _terms_if_known(self, defaults: Defaults) -> Terms | None:
        values = self.fields.values
        if parse_date(values.get(b"date")) is None or not _VALUES_TO_READ.isdisjoint(values):
            return None
        if defaults.tag_fields:
            return None
        terms = terms_of(self.status, self.fields, defaults, 0)
        is_guessed = not (terms.lifetime.explicit or terms.lifetime.granted)
        return None if is_guessed and b"last-modified" in values else terms


class WholeResponse(msgspec.Struct, gc=False):
    outline: Outline
    block: bytes
    """Its end-to-end lines, without `Content-Length`."""
    body: bytes

    def fields(self) -> Fields:
        return Fields.of_block(b"%bContent-Length: %d\r\n" % (self.block, len(self.body)))


def scan_whole_response(data: bytes) -> WholeResponse | None:
    """`data`, if it is just one small response to a GET, in strict form, with nothing to set apart.

    So it is no error and no part, has a body, and leaves the connection open.
    """
    if (summarized := summarize_response(data)) is None:
        return None
    summary, block, length, rest = summarized
    if (outline := _outlines[summary]) is None or len(rest) > MAX_SMALL_BODY:
        return None
    if not outline.is_chunked:
        return WholeResponse(outline, block, rest) if length == b"%d" % len(rest) else None
    try:
        body, beyond = Chunked().feed(rest)
    except Malformed:
        return None
    return WholeResponse(outline, block, body) if beyond == b"" else None


def _outline_of(summary: bytes) -> Outline | None:
    if (line := _ORDINARY_LINE.match(summary)) is None:
        return None
    status, fields = int(line[1]), Fields.of_block(summary[line.end() :])
    values = fields.values
    framing = values.get(b"transfer-encoding"), values.get(b"content-length")
    if framing not in ((b"chunked", None), (None, b"")) or b"content-range" in values:
        return None
    if values.get(b"connection", b"keep-alive").lower() != b"keep-alive":
        return None
    goes_as_it_is = b"date" in values and b"location" not in values
    forbidden = why_never_store(status, fields)
    return Outline(status, line[0], fields, framing[1] is None, goes_as_it_is, forbidden)


_outlines = Memo(_outline_of, longest=1024)
