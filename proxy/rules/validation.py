"""Conditional requests, towards the origin and from the client (RFC 9111 §4.3)."""

from proxy.rules.fields import Fields, Line, members, parse_date
from proxy.rules.memo import memoized

CLIENT_CONDITIONS = frozenset({b"if-none-match", b"if-modified-since", b"if-range", b"range"})

# §3.2: fields that describe the stored bytes, which a 304 cannot change.
_BOUND_TO_BODY = frozenset(
    {b"content-length", b"content-encoding", b"content-range", b"content-md5", b"content-digest"}
    | {b"etag"}
)
_OF_AN_UPLOAD = frozenset({b"last-modified", b"x-amz-version-id"})
# RFC 9110 §15.4.5
_KEPT_IN_304 = frozenset(
    {b"cache-control", b"cdn-cache-control", b"content-location", b"date", b"etag", b"expires"}
    | {b"last-modified", b"vary", b"via", b"set-cookie"}
)


def has_validator(response: Fields) -> bool:
    return b"etag" in response.values or b"last-modified" in response.values


def conditions_for(stored: Fields) -> list[Line]:
    """§4.3.1"""
    pairs = ((b"If-None-Match", b"etag"), (b"If-Modified-Since", b"last-modified"))
    return [(name, stored.values[source]) for name, source in pairs if source in stored.values]


def has_own_copy(request: Fields) -> bool:
    return b"if-none-match" in request.values or b"if-modified-since" in request.values


def same_representation(stored: Fields, update: Fields) -> bool:
    """§4.3.4, §4.3.5: whether a 304, or the answer to a HEAD, speaks of what is stored."""
    if b"etag" in update.values and b"etag" in stored.values:
        return _opaque(update.values[b"etag"]) == _opaque(stored.values[b"etag"])
    ours, theirs = (fields.values.get(b"last-modified") for fields in (stored, update))
    return ours is None or theirs is None or ours == theirs


def shows_a_change(stored: Fields, update: Fields) -> bool:
    """Whether a 304 for the stored bytes tells of a newer file, whose other fields it leaves out.

    A page that is always dated at the moment of its response tells nothing by that.
    """
    ours, theirs = (parse_date(each.values.get(b"last-modified")) for each in (stored, update))
    if ours is None or theirs is None or theirs <= ours:
        return False
    sent = tuple(parse_date(each.values.get(b"date")) for each in (stored, update))
    return (ours, theirs) != sent


def is_another_upload(stored: Fields, update: Fields) -> bool:
    """Whether a file server's 304 is for the same bytes under another date or version."""
    names = _OF_AN_UPLOAD & stored.values.keys() & update.values.keys()
    return any(stored.values[name] != update.values[name] for name in names)


def freshened(stored: Fields, update: Fields) -> Fields:
    """§3.2"""
    replaced = update.values.keys() - _BOUND_TO_BODY
    return Fields.of_lines(stored.without(replaced).lines + update.without(_BOUND_TO_BODY).lines)


def not_modified(request: Fields, status: int, response: Fields) -> bool:
    """§4.3.2: whether the client's own copy is current."""
    if not 200 <= status < 300:
        return False
    tags = request.values.get(b"if-none-match")
    if tags is not None:
        etag = response.values.get(b"etag")
        if tags == b"*" or etag is None:
            return tags == b"*"
        return _opaque(etag) in map(_opaque, members(tags))
    since = parse_date(request.values.get(b"if-modified-since"))
    modified = parse_date(response.values.get(b"last-modified") or response.values.get(b"date"))
    return since is not None and modified is not None and modified <= since


def block_of_304(response: Fields) -> bytes:
    return response.block_without(_is_left_out_of_304)


@memoized
def _is_left_out_of_304(name: bytes) -> bool:
    return name not in _KEPT_IN_304


def _opaque(etag: bytes) -> bytes:
    return etag.removeprefix(b"W/")
