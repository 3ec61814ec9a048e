"""The keys of the file's tables. The reference is generated from these."""

from dataclasses import dataclass

from parsicache.config import kinds
from parsicache.config.kinds import Kind


@dataclass(frozen=True)
class Key:
    kind: Kind
    help: str


Schema = dict[str, Key]

ORIGIN_KEYS: Schema = {
    "servers": Key(kinds.SERVERS, "Required. Each is http://, https:// or unix:///path."),
    "health": Key(kinds.TARGET, "Ask each server for this, and leave out those that fail."),
    "health_host": Key(kinds.HOST, "The `Host` of a health check, if not the server's own name."),
    "health_interval": Key(kinds.TIMEOUT, "The time between two health checks of a server."),
    "max_connections": Key(
        kinds.COUNT, "Connections to all of its servers, but for health checks."
    ),
    "max_queued": Key(
        kinds.COUNT_FROM_ZERO, "Requests that may wait for a connection. Others get 503."
    ),
    "ca": Key(kinds.FILE, "Trust these CAs (PEM) for it, in place of `--origin-ca`."),
    "server_name": Key(
        kinds.SERVER_NAME,
        "The name for SNI and verification. If not given, the host in a server's URL or, for an "
        "address, the `Host` in the route's `request_headers`.",
    ),
}

DEFAULT_KEYS: Schema = {
    "origin": Key(
        kinds.ORIGIN, "The name of the origin that serves the route, or `false` for a 404."
    ),
    "cache": Key(kinds.SWITCH, "If false, nothing is stored, and nothing is dropped."),
    "ignore_query": Key(kinds.NAMES, "Query parameters to drop."),
    "keep_query": Key(kinds.NAMES, "The only query parameters to keep."),
    "sort_query": Key(
        kinds.SWITCH, "Order parameters by name. Those of one name keep their order."
    ),
    "ignore_cookies": Key(kinds.NAMES, "Cookies to drop."),
    "keep_cookies": Key(kinds.NAMES, "The only cookies to keep."),
    "bypass_cookies": Key(
        kinds.NAMES, "A request with one of these, in any letter case, is passed through."
    ),
    "personal_by_default": Key(
        kinds.SWITCH,
        "A request with credentials, or with a cookie that is neither dropped nor in the key, "
        "shares only static files.",
    ),
    "credential_headers": Key(
        kinds.KEY_FIELDS,
        "Request fields that are credentials, beyond `Authorization` and the usual ones for API "
        "keys and tokens.",
    ),
    "key_headers": Key(kinds.KEY_FIELDS, "Request fields in the cache key, whatever `Vary` says."),
    "key_cookies": Key(
        kinds.NAMES,
        "Cookies in the cache key. They are never dropped, and do not make a request personal.",
    ),
    "compress": Key(kinds.SWITCH, "Store text with gzip, if the origin has not compressed it."),
    "check_access": Key(
        kinds.SWITCH,
        "Store a file once for all users, and serve it only after the origin has answered that "
        "very request with 304.",
    ),
    "credential_query": Key(
        kinds.NAMES,
        "Parameters, in any letter case, that the origin gets and the key and the logs do not. "
        "It needs `check_access`.",
    ),
    "follow_redirects": Key(
        kinds.FOLLOWED_HOSTS,
        "Follow redirects to these hosts, and cache the result. Give a port that is not the "
        "scheme's own.",
    ),
    "proxy_requests": Key(
        kinds.SWITCH, "If false, a request for a whole URL, as sent to a forward proxy, gets 404."
    ),
    "encodings": Key(
        kinds.CODINGS,
        '`Accept-Encoding` is reduced to those of these that it accepts. `"*"` leaves it as sent.',
    ),
    "ttl": Key(
        kinds.LIFETIMES,
        'The lifetime where the origin gives none: `"5m"`, or by status, `{ 200 = "7d" }`.',
    ),
    "max_page_guess": Key(
        kinds.DURATION,
        "The longest lifetime to guess from `Last-Modified`, but for images, fonts, audio, video, "
        "styles and scripts.",
    ),
    "force_ttl": Key(
        kinds.LIFETIMES,
        "The same, in place of the origin's lifetime and `no-cache`. It never overrides "
        "`private`, `no-store`, `Set-Cookie` or credentials.",
    ),
    "drop_set_cookie": Key(
        kinds.SWITCH,
        "Remove `Set-Cookie` from answers to GET and HEAD, so that they can be stored.",
    ),
    "ignore_reload": Key(
        kinds.SWITCH, "Drop a client's `no-cache`, `max-age`, `min-fresh` and `Pragma`."
    ),
    "stale_if_error": Key(
        kinds.DURATION,
        "How long a stale entry may stand in for a failing origin, under `s-maxage` too.",
    ),
    "stale_while_revalidate": Key(
        kinds.DURATION,
        "How long a stale entry may be served while it is refreshed, under `s-maxage` too.",
    ),
    "request_headers": Key(kinds.FIELDS, "Fields to set for the origin. An empty one is removed."),
    "response_headers": Key(
        kinds.FIELDS,
        "The same for the client. They do not change what is cached, and an error keeps its own "
        "`Cache-Control` and `Expires`.",
    ),
    "preserve_host": Key(kinds.SWITCH, "As `--preserve-host`."),
    "connect_timeout": Key(kinds.TIMEOUT, "As `--connect-timeout`."),
    "origin_timeout": Key(kinds.TIMEOUT, "As `--origin-timeout`. Raise it for long polls."),
    "stream_timeout": Key(kinds.TIMEOUT, "As `--stream-timeout`."),
    "max_object_size": Key(kinds.SIZE, "As `--max-object-size`."),
}

ROUTE_KEYS: Schema = {
    "name": Key(kinds.NAME, "For the access log. If it is not given, `routes[1]` and so on."),
    "host": Key(
        kinds.HOSTS,
        "The hosts that it matches, on any port unless one is given. If not given, all.",
    ),
    "path": Key(kinds.PATHS, "The paths that it matches, without the query. If not given, all."),
    **DEFAULT_KEYS,
}
