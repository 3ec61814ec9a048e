"""What must hold for any bytes. Each target raises if it does not, and has inputs to start from."""

import math
import posixpath
from ipaddress import ip_network
from urllib.parse import unquote_to_bytes

import pytest

from policies import kernels
from proxy.http.framing import Chunked
from proxy.http.heads import HeadReader, Malformed, parse_fields
from proxy.http.requests import Refusal, check_partial_head, parse_request, scan_request
from proxy.limits import MAX_FIELD, MAX_HEAD, MAX_REQUEST_FIELDS, MAX_TARGET
from proxy.rules import forwarding, ranges, reuse, senders, shaping, spelling, validation, vary
from proxy.rules.fields import Fields, lines_of, new_scanner, render
from proxy.rules.freshness import Defaults, is_live_stream
from proxy.rules.globs import Globs
from proxy.rules.names import kind_in_response
from proxy.rules.sites import Site
from proxy.rules.storing import terms_of, why_not_store
from proxy.rules.tags import tags_of
from proxy.rules.urls import object_and_slice, slice_url, target_of, url_parts, url_suffix
from proxy.upstream.responses import parse_response

_COMPILED = (False, True) if kernels.state() != "missing" else (False,)
SCANNERS = [new_scanner(compiled) for compiled in _COMPILED]
RESPONSE_SCANNERS = [new_scanner(compiled, kind_in_response) for compiled in _COMPILED]
REWRITES = {b"cookie": lambda value: value[2:].strip() or None, b"range": None, b"referer": b"new"}
NOW = 2_000_000_000.0
SITE = Site(b"http", b"origin.test", b"/base")
TRUSTED = senders.Addresses((ip_network("10.0.0.0/8"),))
NAMES = shaping.NameFilter(Globs([b"utm_*", b"*a*b"]), None)


def pieces_of(data):
    """Its length decides where it is split."""
    step = len(data) % 7 + 1
    return [data[at : at + step] for at in range(0, len(data), step)]


def read_head(pieces):
    reader = HeadReader()
    for number, piece in enumerate(pieces):
        at = 0
        while at < len(piece) and len(reader.partial) <= MAX_HEAD:
            head, at = reader.read(piece, at)
            if head is not None:
                return head, piece[at:] + b"".join(pieces[number + 1 :])
    return None, b""


def head_of(data):
    whole = read_head([data])
    assert whole == read_head(pieces_of(data))
    return whole[0]


def check_strict(fields):
    for name, value in fields.lines:
        assert value == value.strip(b" \t")
        assert not set(name + value) & set(b"\r\n\0")
    assert parse_fields(render(fields.lines) + b"\r\n").lines == fields.lines


def framing_of(decoder):
    return type(decoder), vars(decoder).get("_left") if decoder else None


def request(data):
    """What is accepted is bounded, and means the same when it is written out and read again."""
    try:
        if (head := head_of(data)) is None:
            return check_partial_head(data)
        parsed = parse_request(head)
    except (Refusal, Malformed):
        return None
    check_strict(fields := parsed.fields)
    assert len(fields.lines) <= MAX_REQUEST_FIELDS + 1
    assert all(len(value) <= MAX_FIELD for value in fields.values.values())
    assert parsed.target == b"*" or parsed.target.startswith(b"/")
    assert len(parsed.target) <= MAX_TARGET
    assert not set(parsed.target) & set(b"# \t\r\n\0")
    line = b"%b %b HTTP/%b\r\n" % (parsed.method, parsed.target, parsed.version.encode())
    again = parse_request(line + render(fields.lines) + b"\r\n")
    assert (again.target, framing_of(again.body)) == (parsed.target, framing_of(parsed.body))
    passed_on = forwarding.end_to_end(fields).values
    assert passed_on.get(b"content-length") == fields.values.get(b"content-length")
    assert not passed_on.keys() & {b"transfer-encoding", b"connection", b"upgrade"}
    return None


def response(data):
    """Likewise, and no connection is kept whose response has no end of its own."""
    if (head := head_of(data)) is None:
        return
    for method in (b"GET", b"HEAD"):
        try:
            parsed = parse_response(head, method)
        except Malformed:
            return
        check_strict(fields := parsed.fields)
        again = parse_response(parsed.status_line + render(fields.lines) + b"\r\n", method)
        assert (again.status, framing_of(again.body)) == (parsed.status, framing_of(parsed.body))
        length = fields.values.get(b"content-length")
        assert length is None or b"%d" % int(length) == length
        assert not (method == b"HEAD" and parsed.keep_alive and length not in (None, b"0"))
        check_strict(
            passed_on := forwarding.response_fields(fields, SITE, b"site.test", False, NOW)
        )
        assert passed_on.values == Fields.of_lines(passed_on.lines).values
        assert passed_on.values.get(b"content-length") == length
        assert b"transfer-encoding" not in passed_on.values


def decode(pieces):
    decoder, body = Chunked(), b""
    try:
        for number, piece in enumerate(pieces):
            part, rest = decoder.feed(piece)
            body += part
            if rest is not None:
                return body, rest + b"".join(pieces[number + 1 :])
    except Malformed:
        return None
    return body, None


def chunks(data):
    """The body and its end do not depend on how the bytes are split."""
    whole = decode([data])
    assert whole == decode(pieces_of(data))
    if whole is not None and whole[1] is not None:
        assert data.endswith(b"\n" + whole[1])
    assert decode([b"%x\r\n%b\r\n0\r\n\r\n" % (len(data) + 1, data + b".")]) == (data + b".", b"")


def rules(data):
    """The input is a request's head and then a response's."""
    first, rest = read_head([data])
    second, _ = read_head([rest])
    try:
        asked, answered = parse_request(first or b""), parse_response(second or b"", b"GET")
    except (Refusal, Malformed):
        return
    sent = forwarding.end_to_end(asked.fields)
    got = forwarding.response_fields(answered.fields, SITE, b"site.test", False, NOW)
    if asked.target != b"*":
        _check_target(asked.target)
    _check_sender(asked.fields)
    _check_variants(sent, got)
    _check_reuse(sent, answered.status, got)
    for named in forwarding.named_targets(asked.target, b"site.test", got, SITE):
        spelling.canonical_target(named)


def _check_target(target):
    canonical = spelling.canonical_target(target)
    assert spelling.canonical_target(canonical) == canonical
    assert all(0x20 < byte < 0x7F for byte in canonical)
    shaped = shaping.shaped_target(target, NAMES, sort=True)
    assert shaping.shaped_target(shaped, NAMES, sort=True) == shaped
    assert spelling.path_readings(shaped) == spelling.path_readings(target)
    url = target + url_suffix(b"site.test", b"", b"https")
    assert (url_parts(url)[0], target_of(url)) == (target, canonical)
    assert object_and_slice(slice_url(url, 3)) == (url, 3)
    if not forwarding.leaves_base_path(target):
        path = unquote_to_bytes(target.partition(b"?")[0]).replace(b"\\", b"/")
        assert (posixpath.normpath(b"/base" + path) + b"/").startswith(b"/base/")


def _check_sender(fields):
    """Whatever a visitor sends, the address that a trusted proxy appends is the one believed."""
    others = {b"x-forwarded-for", b"x-real-ip"}
    for lines in (
        [*fields.lines, (b"X-Forwarded-For", b"203.0.113.9")],
        [*fields.without(others).lines, (b"Forwarded", b'for="203.0.113.9:1"')],
    ):
        sent = forwarding.end_to_end(Fields.of_lines(lines))
        sender = senders.sender_of(sent, b"10.0.0.1", b"http", TRUSTED)
        assert sender.address == b"203.0.113.9"
        assert not all(map(TRUSTED.has, senders.claimed_addresses(sent, b"10.0.0.1", TRUSTED)))
        block = forwarding.request_block(forwarding.own_lines(sent), sent, sender, True)
        check_strict(Fields.of_lines(lines_of(block)))
    assert senders.sender_of(fields, b"192.0.2.1", b"http", TRUSTED).address == b"192.0.2.1"


def _check_variants(sent, got):
    """The origin sees a request that has the same variant, in the one form that it has."""
    names, matched = vary.vary_names(got), vary.as_matched(sent)
    check_strict(matched)
    assert vary.variant_of(names, matched) == vary.variant_of(names, sent)
    assert vary.as_matched(matched).lines == matched.lines
    assert vary.selects(sent, names, vary.variant_of(names, sent))
    cookies = shaping.shaped_cookies(sent.values.get(b"cookie", b""), NAMES)
    assert cookies is None or shaping.shaped_cookies(cookies, NAMES) == cookies
    shaping.has_cookie(cookies or b"", Globs([b"session*"]))
    shaping.shaped_encoding(sent.values.get(b"accept-encoding", b""), (b"br", b"gzip"))
    shaping.without_reload(sent.values.get(b"cache-control", b""))


def scanner(data):
    """Each scanner takes only what the lenient parser reads alike, and the two never differ."""
    for piece in (data, data[: len(data) * 7 // 8]):
        _agreed("template", piece)
        first, *others = (each.summarize_response(piece) for each in RESPONSE_SCANNERS)
        assert all(other == first for other in others)
        for start in {0, min(len(piece), piece.find(b"\n") + 1)}:
            scanned = _agreed("scan", piece, start, len(data) % 3 * 10_000 or len(data) // 2, 6)
            if summarized := _agreed("summarize", piece, start):
                _agreed("pick", piece, summarized[4], len(data) * 37 % 2**14)
                _agreed("forwarded", piece, summarized[4], REWRITES)
                for name in (b"host", b"accept", b"user-agent"):
                    _agreed("value", piece, summarized[4], name, b"-")
            if scanned is not None:
                block, values = scanned.block, scanned.values
                assert parse_fields(block.replace(b": ", b":\t", 1) + b"\r\n").block == block
                _agreed("without", block, lambda name: len(name) % 2)
                _agreed("edited", block, {n: v[1:] or None for n, v in list(values.items())[::2]})
                _agreed("kinds_of", values)
                _agreed(
                    "changed", values, {n: v[:2] or None for n, v in values.items()}, {b"a": b""}
                )
    try:
        strict = scan_request(data, 0)
    except (Refusal, Malformed) as error:
        with pytest.raises(type(error)):
            parse_request(head_of(data))
        return
    if strict is not None:
        lenient = parse_request(head_of(data))
        assert _described(strict) == _described(lenient)


def _agreed(method, *arguments):
    first, *others = (getattr(each, method)(*arguments) for each in SCANNERS)
    assert all(other == first for other in others)
    return first


def _described(head):
    first_line = head.method, head.target, head.version
    return first_line, head.fields.lines, head.size, head.keep_alive, framing_of(head.body)


def _check_reuse(sent, status, got):
    terms = terms_of(status, got, Defaults(), NOW)
    fresh = terms.lifetime.starting(NOW, NOW)
    assert fresh.born <= min(NOW, fresh.expires)
    assert math.isfinite(fresh.usable_until)
    if why_not_store(sent, terms, fresh, NOW) is None:
        assert b"set-cookie" not in got.values
    verdict = reuse.judge(fresh, reuse.request_directives(sent), NOW)
    assert verdict is not reuse.Verdict.FRESH or fresh.expires > NOW
    span = ranges.wanted_range(sent, status, got, 1000)
    assert span is None or 0 <= span.start <= span.stop <= 1000
    part = ranges.part_of(got)
    assert part is None or 0 <= part.span.start < part.span.stop <= part.whole_size
    assert all(tags_of(got))
    assert validation.same_representation(got, got)
    check_strict(validation.freshened(got, got))
    validation.not_modified(sent, status, got), ranges.version_of(got), is_live_stream(got)


_REQUESTS = [
    b"HEAD /a?b HTTP/1.0\r\nhost: a\r\nCookie: a=1; b==, c\td=\r\nX_y: \r\nIf-Match: *\r\n\r\n",
    b"GET /a/../b%2f;x?utm_a=1&b=%41+ HTTP/1.1\r\nHost: a:1\r\nAccept-Language: de-DE, en;q=0.5\r\n"
    b"Accept-Encoding: gzip;q=0, *\r\nCookie: a=1; utm_b=2\r\nCache-Control: max-stale=5\r\n\r\n",
    b'GET http://a/b#c HTTP/1.0\nRange: bytes=5-9\nIf-Range: "1"\nIf-None-Match: W/"1", "2"\n'
    b'Forwarded: for="[::1]:2";proto=https;host=b\nX-Forwarded-Host: c\nX_A: 1\nx-a: 2\n\n',
    b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\nConnection: close, te\r\n\r\n",
    b"PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 03\r\nX-Forwarded-For: 10.0.0.2\r\n\r\n",
    b"GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n"
    b"If-Modified-Since: Sunday, 06-Nov-94 08:49:37 GMT\r\nAuthorization: a\r\n\r\n",
]
_RESPONSES = [
    b'HTTP/1.1 200 OK\r\nCache-Control: max-age="5", s-maxage=9\r\nETag: "1"\r\nAge: 3\r\n'
    b"Vary: Accept-Language, X-A\r\nContent-Length: 5\r\nSurrogate-Key: a b\r\n\r\n",
    b"HTTP/1.1 206 \r\nContent-Range: bytes 0-4/10\r\nTransfer-Encoding: chunked\r\n"
    b'CDN-Cache-Control: max-age=5, a="b";c=?1\r\nContent-Encoding: gzip\r\n\r\n',
    b"http/1.0 301 Moved\nLocation: http://origin.test/base/a\nContent-Location: ../b?c\n"
    b"Date: Sun, 06 Nov 1994 08:49:37 GMT\nExpires: Sun Nov  6 08:49:38 1994\n"
    b"Last-Modified: Sun, 06 Nov 1994 08:49:30 GMT\nConnection: keep-alive, via\n\n",
]
TARGETS = {
    "request": (request, _REQUESTS),
    "scanner": (scanner, _REQUESTS + _RESPONSES),
    "response": (response, _RESPONSES),
    "chunks": (chunks, [b"2;a=b\r\nab\r\n0A \nabcdefghij\n0\r\nA: b\r\n\r\nnext"]),
    "rules": (rules, [first + second for first in _REQUESTS for second in _RESPONSES]),
}
