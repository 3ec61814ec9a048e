"""What a field's name says of it, as bits, so that one look at a head tells which rules apply."""

# A request's *traits*. One without NEEDS_JUDGING can be answered with the whole of any fresh entry
# that does not refuse its traits.
DIRECTED, CONDITIONAL, FOR_ORIGIN, AUTHORIZATION, COOKIE = 1, 2, 4, 8, 16
NEEDS_JUDGING = DIRECTED | CONDITIONAL | FOR_ORIGIN
PERSONAL = AUTHORIZATION | COOKIE
TRAITS = NEEDS_JUDGING | PERSONAL

HOP_BY_HOP, FRAMING = 32, 64
OTHER_FORWARDED = 128
"""An `X-Forwarded-*` that the proxy does not read itself."""
ODD_NAME = 256
"""One that some servers read as another; see `folded`."""
REPEATED = 512
"""Of a head, not of a name: some name is on several lines."""

# How a field appears in a request's summary; see `scanner.py`. Others are left out.
SHOWN_WHOLE, SHOWN_WITHOUT_VALUES, SHOWN_EMPTY = 1024, 2048, 4096
LOGGED = 8192
"""The access log has it, or what follows from it."""
SET_BY_US = 16384
"""The origin gets the proxy's own word for it, and not the client's."""
LENGTH = 32768
"""Of a response's field: it is `Content-Length`."""

HOP_BY_HOP_NAMES = frozenset(
    {b"connection", b"keep-alive", b"proxy-connection", b"te", b"transfer-encoding", b"upgrade"}
    | {b"trailer", b"proxy-authenticate", b"proxy-authentication-info", b"proxy-authorization"}
)
TAG_FIELDS = (
    *(b"surrogate-key", b"cache-tag", b"cache-tags", b"xkey"),
    *(b"x-cache-tags", b"purge-cache-tags", b"x-magento-tags"),
)
KEY_AND_TOKEN_FIELDS = frozenset(
    b"api-key apikey x-api-key x-apikey api-token x-api-token x-api-secret x-auth-key x-app-key "
    b"auth-token x-auth-token authorization-token x-authorization authentication x-auth "
    b"access-token x-access-token x-access-key token x-token x-session-token x-session-id "
    b"x-user-token x-jwt-token x-client-secret x-secret-key private-token job-token deploy-token "
    b"x-goog-api-key x-goog-iap-jwt-assertion x-amz-security-token x-amzn-oidc-data "
    b"x-functions-key ocp-apim-subscription-key cf-access-jwt-assertion cf-access-client-secret "
    b"x-shopify-access-token x-vault-token x-consul-token x-nomad-token x-rapidapi-key "
    b"x-hasura-admin-secret x-jfrog-art-api x-nuget-apikey x-plex-token x-emby-token".split()
)
"""They are credentials, like `Authorization`."""
_FORWARDED_AND_READ = frozenset({b"x-forwarded-for", b"x-forwarded-proto", b"x-forwarded-host"})
_KINDS = {
    b"cache-control": DIRECTED,
    b"pragma": DIRECTED,
    b"if-none-match": CONDITIONAL,
    b"if-modified-since": CONDITIONAL,
    b"range": CONDITIONAL,
    b"if-match": FOR_ORIGIN,  # RFC 9111 §4.3.2: a cache does not evaluate these two.
    b"if-unmodified-since": FOR_ORIGIN,
    b"authorization": AUTHORIZATION,
    b"cookie": COOKIE,
    **dict.fromkeys((b"content-length", b"transfer-encoding", b"upgrade"), FRAMING),
}
_ALSO_SHOWN = frozenset(
    {b"host", b"accept-encoding", b"origin", b"x-forwarded-proto", b"x-forwarded-host"}
)
_LOGGED = _FORWARDED_AND_READ | {b"host", b"referer", b"user-agent", b"x-real-ip", b"forwarded"}
_SET_BY_US = frozenset(
    {b"host", b"expect", b"via", b"forwarded", b"x-real-ip", b"x-original-url", b"x-rewrite-url"}
)
_SHOWN_OF_A_RESPONSE = {
    **dict.fromkeys((b"cache-control", b"cdn-cache-control", b"pragma", b"vary"), SHOWN_WHOLE),
    **dict.fromkeys((b"content-encoding", b"content-type", b"date", b"expires"), SHOWN_WHOLE),
    **dict.fromkeys((b"connection", b"transfer-encoding", b"surrogate-control"), SHOWN_WHOLE),
    **dict.fromkeys((b"set-cookie", b"set-cookie2", b"etag", b"last-modified"), SHOWN_EMPTY),
    **dict.fromkeys((b"age", b"location", b"content-range", *TAG_FIELDS), SHOWN_EMPTY),
    b"content-length": SHOWN_EMPTY | LENGTH,
}
_FOLDING = b"".join(c.lower() if c.isalnum() else b"-" for c in (bytes([n]) for n in range(256)))


def kind_of(name: bytes) -> int:
    """`name` is in lower case."""
    is_other_forwarded = name.startswith(b"x-forwarded-") and name not in _FORWARDED_AND_READ
    kind = (
        _KINDS.get(name, 0)
        | AUTHORIZATION * (folded(name) in KEY_AND_TOKEN_FIELDS)
        | HOP_BY_HOP * (name in HOP_BY_HOP_NAMES)
        | OTHER_FORWARDED * is_other_forwarded
        | ODD_NAME * (folded(name) != name)
    )
    is_set_by_us = folded(name) in _SET_BY_US or folded(name).startswith(b"x-forwarded-")
    return kind | _how_shown(name, kind) | LOGGED * (name in _LOGGED) | SET_BY_US * is_set_by_us


def kind_in_response(name: bytes) -> int:
    """Likewise, for a response's summary."""
    return _SHOWN_OF_A_RESPONSE.get(name, 0) | HOP_BY_HOP * (name in HOP_BY_HOP_NAMES)


def _how_shown(name: bytes, kind: int) -> int:
    if kind & COOKIE:
        return SHOWN_WITHOUT_VALUES
    if kind & (CONDITIONAL | FOR_ORIGIN | AUTHORIZATION) or name == b"forwarded":
        return SHOWN_EMPTY
    return SHOWN_WHOLE if kind or name in _ALSO_SHOWN else 0


def folded(name: bytes) -> bytes:
    """A field's name as a CGI-style server reads it, to which X-A, X_A and x.a are all one."""
    return name.translate(_FOLDING)
