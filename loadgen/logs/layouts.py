"""Every layout of a log that is read without options, as data. A new one is a line here.

A reader turns a line into a *row*, which maps these roles to text:

    time, date           when; `date` only if `time` is a time of day
    request              "GET /a HTTP/1.1"; or else `method`, and `target`, a path or a URL
    query, host, scheme  where `target` lacks them
    status, size, sent   `size` is the object's, and `sent` only given where it may be less
    range; first, last   the bytes asked for or sent, in one field or in two
    type                 the response's media type
    source               all that was logged, if a range may stand anywhere in it
    other_size           a second number that may be the size
    repeats              how many requests the line stands for
    around, between      text in which a virtual host may stand
    in_NAME, out_NAME    a field of the request, or of the response
"""

# Lines of text. In a pattern, <name> stands for one of these parts.
PARTS = {
    "_": r"\S+",
    "text": r'(?:[^"\\]|\\.)*+',
    "prefix": r"(?P<around>.{0,512}?)",
    "time": r"\[(?P<time>[^\]]{0,20}\d:\d\d[^\]]{0,30})\]",
    "request": r'"(?P<request>(?:[A-Z-]+ (?:[^"\\]|\\.)*+|-))"',
    "status": r"(?P<status>\d{3}|-|0|-1)",
    # A dash before a number is a flag, as in Envoy's lines, and not a size.
    "size": r"(?P<size>\d{1,15}|-(?!(?: \"-\")* \d+ \d+ \d))(?=\s|$)",
    "doubt": r'(?: (?P<other_size>\d+) ")?',
    "number": r"(?:-?\d+|-)",
}
LINES = {  # The first that matches counts.
    "Envoy and Istio": (
        r'<prefix><time> <request> <status> [A-Z,-]+ (?:<_> <_> )?(?:"<text>" ){0,2}'
        r'\d+ <size> <number> <number>(?: "<text>" "<text>" "<text>" "(?P<host>[^"]*)")?(?= "|$)'
    ),
    "Amazon S3": (
        r"(?:.* )?(?P<host>\S+) <time> <_> <_> <_> [A-Z]+\.[A-Z_.]+ <_> (?:<request>|-) "
        r"<status> <_> (?P<sent>\d+|-) (?P<size>\d+|-) "
    ),
    "combined": (
        r'<prefix>\[(?P<time>[^\]]{1,64})\] +"(?P<request><text>)" +<status> +<size><doubt>'
    ),
    "combined, with more before the request": (
        r"<prefix><time>(?P<between>.{1,512}?)<request> +<status> +<size>"
    ),
    "combined, with the status first": r"<prefix><time> +<status> +<request> +<size>",
    "Apache's TLS requests": r"<prefix><time> <_> (?:TLS|SSL|-)\S* <_> <request> <size>",
    "AWS load balancers": (
        r".{0,256}?(?P<time>\d{4}-\S+Z) <_> \S+:\d+ <_>(?: -?[\d.]+){3} <status> <_> \d+ <size> "
        r'"(?P<request><text>)"'
    ),
    "HAProxy": (
        r".{0,512}?<time> <_> \S+/\S+ (?:[-+]?\d+/){4}[-+]?\d+ <status> \+?<size> <_> <_> \S{4} "
        r'<_> <_> (?P<between>(?:\{[^}]*\} ){0,2})"(?P<request>[^"]*)'
    ),
    "Squid": (
        r"(?:.* )?(?P<time>\d{9,10}\.\d{3}) +-?\d+ <_> [A-Z_]+/<status> <size> (?P<method>\S+) "
        r"(?P<target>\S+)(?: <_> <_> (?P<type>\w+/\S+))?"
    ),
    "Nginx Proxy Manager": (
        r".{0,512}?<time> .{0,200}?<status> - (?P<method>\S+) (?P<scheme>https?) (?P<host>\S+) "
        r'"(?P<target><text>)" \[Client [^\]]*\] \[Length (?P<size>\d+)\]'
    ),
}
LAST_RESORT = (
    r'(?P<around>.{0,512}?)(?:<time>.{0,512}?)?"(?P<request>[A-Z]+ <text>)(?<=HTTP/\d\.\d)" +'
    r"(?P<status>[1-5]\d\d)(?=\s|$)"
)
"""A request and its status are plain to see in it. Which number is the size is not."""

# What Docker, Kubernetes and syslog put before a line.
PREFIXES = (
    r"(?:\x1b\[[\d;]*m)?[\w.-]+ +\| ?(?:\x1b\[0m ?)?",  # docker compose logs
    r"\[pod/\S+\] ",  # kubectl logs --prefix
    r"(?P<time>\d{4}-\S+) std(?:out|err) (?P<part>[FP]) ",  # CRI
    r"<\d+>1 (?P<time>\S+) \S+ \S+ \S+ \S+ (?:-|(?:\[[^\]]*\])+) ",  # RFC 5424
    r"(?:<\d+>)?(?:[A-Z][a-z]{2} +\d+ [\d:.]+|(?P<time>\d{4}-\S+)) (?:\S+ )??[^\s\"]+: ",  # syslog
    r"(?P<time>\d{4}-\S+\.\d{9}Z) ",  # docker logs --timestamps
    r"(?P<time>\d{4}/\d\d/\d\d [\d:.]+)\t\S+\t(?=http\.log\.access)",  # Caddy's console format
    r"message repeated (?P<repeats>\d{1,4}) times: \[ ?",  # rsyslog
)
# The fields of a JSON object that may hold the line, or the real object, and the time beside them.
WRAPPING_FIELDS = ("log", "MESSAGE", "message", "textPayload", "jsonPayload", "_source", "line")
WRAPPING_TIMES = ("time", "timestamp", "@timestamp", "__REALTIME_TIMESTAMP")

# Named fields: JSON's, a W3C log's, LTSV's, name=value pairs, columns, and nginx's variables. For
# each role, the first name with a value counts. Letter case and marks do not, so `queryString`
# is `query_string`. A dot leads into an object.
NAMES = {
    "time": "time_iso8601 time_local msec startedDateTime StartUTC StartLocal EdgeStartTimestamp "
    "start_time timestamp @timestamp ts time datetime date_time",
    "date": "date",
    "request": "request request_line cs-request http.request req",
    "method": "request_method method cs-method request.method RequestMethod ClientRequestMethod "
    "httpRequest.requestMethod http_method http.method http.request.method req.method verb",
    "target": "request_uri target request.uri request.url RequestPath ClientRequestURI "
    "httpRequest.requestUrl x-envoy-origin-path cs-uri cs-uri-stem url.original req.url http.url "
    "request_url url uri path request_path ClientRequestPath :path http_path document_uri",
    "query": "cs-uri-query args query_string request_query query",
    "host": "x-host-header cs-host cs(host) http_host request.host RequestHost ClientRequestHost "
    ":authority authority vhost request_host req.headers.host url.domain host server_name "
    "s-sitename",
    "scheme": "scheme RequestScheme ClientRequestScheme cs-protocol",
    "status": "status sc-status DownstreamStatus EdgeResponseStatus httpRequest.status "
    "response_code response.status status_code statusCode response_status res.statusCode "
    "http.response.status_code http.status_code http_status response code",
    "size": "size body_bytes_sent DownstreamContentSize EdgeResponseBodyBytes EdgeResponseBytes "
    "httpRequest.responseSize response.bodySize response.content.size sc-bytes bytes_sent "
    "response_size response_bytes http.response.body.bytes body_bytes bytes_out bytes",
    "sent": "sent",
    "range": "http_range",
    "first": "sc-range-start",
    "last": "sc-range-end",
    "type": "sent_http_content_type upstream_http_content_type",
}
# Other names are composed of a role's own words, after any that say whose it is. These patterns
# are for names in lower case and without marks, and rank below the names above.
_ANY = (
    "http|edge|cdn|elb|lb|access|nginx|apache"
    "|data|fields|properties|attributes|event|meta|payload|record|details|context"
)
_IN = f"(?:{_ANY}|clientrequest|request|req|cs|original|orig|raw|full|url|uri)*"
_OUT = f"(?:{_ANY}|response|resp|res|sc|downstream|final|total)*"
GROUP_NAMES = f"(?:{_IN}|{_OUT})(?:headers?|body|content)?"
COMPOSED_NAMES = {
    "time": (
        f"{_IN}(?:start|started|received|created|log|logged|unix)?"
        "(?:time|timestamp|ts|datetime|date|at|epoch)(?:utc|local|iso|iso8601|epoch|ms|millis)?",
    ),
    "request": (f"{_IN}(?:request|firstline|requestline)",),
    "method": (f"{_IN}(?:method|verb)",),
    "target": (
        f"{_IN}(?:uri|url|target|pathandquery)(?:full|original)?",
        f"{_IN}(?:path|pathname|stem|endpoint|resource)",
    ),
    "query": (f"{_IN}(?:query|qs|args|search)(?:string|str)?(?:params|parameters|args)?",),
    "host": (f"{_IN}(?:headers?)?(?:host|hostheader|authority|virtualhost|domain|hostname)",),
    "scheme": (f"{_IN}scheme",),
    "status": (f"{_OUT}(?:status|statuscode|code)", f"{_IN}status(?:code)?"),
    "size": (
        f"{_OUT}(?:body|content)(?:bytes|size)(?:sent|bytes)?",
        f"{_OUT}(?:sent|out|transfer)?(?:bytes|size)(?:sent|out|written|transferred|(?:in)?bytes)?",
        f"{_OUT}(?:body|content|response)length",
    ),
    "range": (f"{_OUT}(?:headers?)?contentrange", f"{_IN}(?:headers?|bytes?)?range(?:header)?"),
    "first": (f"(?:{_IN}|{_OUT})rangestart",),
    "last": (f"(?:{_IN}|{_OUT})rangeend",),
    "type": (f"{_OUT}(?:headers?)?(?:content|mime|contentmime|media)type",),
}
COLUMN_NAMES = {  # More names, which are plain enough only in a table that is known to be a log.
    "target": "request resource page endpoint key",
    "status": "http_code http_status_code result_code",
    "size": "sent_bytes size_bytes size_in_bytes response_length content_length length",
}
CLIENT_NAMES = r"(?:(?:remote|client|src|source|c).?(?:addr|address|ip|host)|client|ip|ip.?address)"
"""Where there is none of these, `host` may be the client."""
BESIDE_CLIENT = ("logname", "ident", "identity", "rfc931", "authuser")
LEVEL_NAMES = ("level", "levelname", "level_name", "log.level", "severity")
OTHER_LOGGERS = r"http\.(?!log\.access)"
"""Caddy's other loggers name requests too, which its access log has already."""
OWN_NAMES = ("result", "reason", "variant", "lifetime", "validator", "cache_control", "cookies")
"""What only parsicache's own JSON log says. It is known by the first four."""
FIELD_TABLES = {  # Objects, or lists of names and values, that hold a message's fields.
    "in": ("request.headers", "req.headers", "request_headers"),
    "out": ("resp_headers", "response.headers", "res.headers", "response_headers"),
}
FIELD_PREFIXES = {
    "in": ("http_", "request_", "cs("),
    "out": ("sent_http_", "upstream_http_", "downstream_", "origin_", "sc("),
}
ALWAYS_NEEDED = ("cookie", "authorization", "cache_control")
"""A request's other fields count only where the response varies on them."""
FIELDS = {  # Those that bear on caching.
    "in": (*ALWAYS_NEEDED, "accept_encoding", "accept_language", "accept", "origin", "user_agent"),
    "out": (
        *("cache_control", "cdn_cache_control", "expires", "date", "last_modified", "etag"),
        *("vary", "set_cookie", "content_encoding", "content_range"),
    ),
}

# Apache's directives, as nginx's variables.
DIRECTIVES = {
    "r": "request",
    "m": "request_method",
    "U": "uri",
    "q": "query",
    "s": "status",
    "b": "body_bytes_sent",
    "B": "body_bytes_sent",
    "O": "bytes_sent",
    "v": "server_name",
    "V": "host",
}
# What a variable looks like, where the text after it cannot tell its end.
SHAPES = {
    "status": r"\d{3}|-",
    "body_bytes_sent": r"\d+|-",
    "bytes_sent": r"\d+|-",
    "time_local": r"\S+ [-+]\d{4}",
    "time_iso8601": r"\d{4}-[\d-]+T[\d:.]+(?:Z|[-+][\d:]+)?",
    "request": r"\S+ \S+ HTTP/[\d.]+|[^\t|]*?",
    "is_args": r"\??",
    "scheme": r"https?|-",
    "http_user_agent": r"[^\t]*?",
}
