"""The settings that apply to one request. The pipeline reads them here, and nowhere else."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import TypeVar
from urllib.parse import unquote_to_bytes

from proxy.config.keys import Keys
from proxy.config.partitions import digest, partition_of, sources_of
from proxy.config.settings import Patterns, ProxyConfig, RouteSettings
from proxy.limits import MAX_OBJECT_IN_MEMORY, TUNNEL_IDLE
from proxy.rules import shaping
from proxy.rules.fields import Edits, Fields
from proxy.rules.forwarding import request_block
from proxy.rules.freshness import Defaults
from proxy.rules.globs import Globs
from proxy.rules.locations import with_parameters
from proxy.rules.memo import Memo, memoized
from proxy.rules.names import AUTHORIZATION, KEY_AND_TOKEN_FIELDS, folded
from proxy.rules.reasons import Reason
from proxy.rules.scanner import without_values
from proxy.rules.senders import Sender
from proxy.rules.sites import Site
from proxy.upstream.settings import Timeouts

T = TypeVar("T")

NO_LIMIT = 2**62
MAX_COOKIE_NAMES = 512
"""The bytes of a request's cookie names up to which the verdict on them is remembered."""
_LIFETIME_FIELDS = frozenset({b"cache-control", b"expires"})


class Route:
    def __init__(self, settings: RouteSettings, config: ProxyConfig, first: ProxyConfig) -> None:
        """`first` is the configuration that the proxy started with."""
        self.settings = settings
        self.name, self.origin, self.cache = settings.name, settings.origin, settings.cache
        self.hosts, self.paths = host_globs(settings.host), path_globs(settings.path)
        self.partition = partition_of(settings, config, first)
        self.sources = sources_of(settings, config, first)
        origin = config.origins.get(settings.origin or "")
        self.base_path = Site.of_url(origin.servers[0]).base_path if origin else b""
        self.preserve_host = _given(settings.preserve_host, config.preserve_host)
        limit = _given(settings.max_object_size, config.limits.max_object_size)
        self.max_object_size = _given(limit, _largest_whole_body(config))
        self.max_sliced_size = _given(limit, NO_LIMIT)
        """Slices are kept apart, so by default their object may exceed even the capacity."""
        self.timeouts = _timeouts(settings, config)
        self.defaults = _defaults(settings, config)
        self.drop_set_cookie = settings.drop_set_cookie
        self.bypass_cookies = Globs(map(str.encode, settings.bypass_cookies), ignore_case=True)
        headers = {name.lower(): (name, v) for name, v in settings.request_headers.items()}
        self.fixed_host = headers.pop("host", ("", ""))[1].encode()
        self.request_edits = _edits(dict(headers.values()))
        self.response_edits = _edits(settings.response_headers)
        self._error_edits = self.response_edits.without(_LIFETIME_FIELDS)
        """For a 4xx or a 5xx, which browsers must not keep for as long as the page."""
        self.cookie_rules = digest(
            settings.ignore_cookies, settings.keep_cookies, settings.bypass_cookies
        )
        self.rules = digest(
            *(self.cookie_rules, self.defaults, self.max_object_size, limit, self.drop_set_cookie),
            *["preserve_host"] * self.preserve_host,
            *[settings.max_page_guess] * (settings.max_page_guess is not None),
            *self.defaults.tag_fields,
            *["check_access"] * settings.check_access,
            *["personal_by_default"] * settings.personal_by_default,
        )
        """Changes whenever something does that decides what is stored, or for how long."""
        self.keys = Keys(settings) if settings.key_headers or settings.key_cookies else None
        self.credential_fields = {folded(n.lower().encode()) for n in settings.credential_headers}
        """Beyond the usual ones."""
        keyed = {name.lower().encode() for name in settings.key_headers}
        self._keyed_tokens = {name for name in keyed if folded(name) in KEY_AND_TOKEN_FIELDS}
        self.compress, self.check_access = settings.compress, settings.check_access
        self.followed_hosts = (
            host_globs(settings.follow_redirects) if settings.follow_redirects else None
        )
        self.has_plain_fetches = not (
            settings.key_cookies or settings.check_access or settings.follow_redirects
        )
        """The origin gets just what the cache has seen, and is asked once."""
        credentials = Globs(map(str.encode, settings.credential_query), ignore_case=True)
        self._credentials = shaping.NameFilter(credentials, None)
        self._query = _name_filter(settings.ignore_query, settings.keep_query, credentials)
        self._cookies = _name_filter(settings.ignore_cookies, settings.keep_cookies)
        codings = tuple(map(str.encode, settings.encodings))
        self._shaped_encoding = memoized(partial(shaping.shaped_encoding, codings=codings))
        self._judged_cookies = Memo(self._judge_cookies, longest=MAX_COOKIE_NAMES).__getitem__
        self.uncached = copy.copy(self)
        """The same route with `cache = false`."""
        self.uncached.cache, self.uncached.uncached = False, self.uncached

    def shaped_target(self, target: bytes) -> bytes:
        """As the cache sees it."""
        if self.check_access:
            target = shaping.shaped_target(target, self._credentials, sort=False)
        return shaping.shaped_target(target, self._query, self.settings.sort_query)

    def signed_target(self, target: bytes) -> bytes:
        """The same with its credentials, for the origin."""
        return shaping.shaped_target(target, self._query, self.settings.sort_query)

    def shaped_fields(self, fields: Fields) -> tuple[Fields, Reason | None]:
        """A cacheable request's fields, as both the cache and the origin see them.

        With them comes the reason, if there is one, why the route keeps it away from the cache.
        """
        passes, values = None if self.cache else Reason.ROUTE, fields.values
        changes: dict[bytes, bytes | None] = {}
        if (offered := values.get(b"accept-encoding")) is not None:
            changes[b"accept-encoding"] = self._shaped_encoding(offered)
        if (cookies := values.get(b"cookie")) is not None:
            bypasses, keeps_any = self._judged_cookies(without_values(cookies))
            passes = passes or (Reason.BYPASS_COOKIE if bypasses else None)
            if self._cookies.drops_any or self.keys:
                changes[b"cookie"] = self.kept_cookies(cookies) if keeps_any else None
        if self.settings.ignore_reload:
            changes[b"cache-control"] = shaping.without_reload(values.get(b"cache-control", b""))
            changes[b"pragma"] = None
        if self.request_edits.lines:
            changes |= dict.fromkeys(filter(self.request_edits.affects, values))
        return fields.changed(changes) if changes else fields, passes

    def traits_of(self, shaped: Fields) -> int:
        """A request's traits, with this route's credentials. A token in the key is none."""
        if self._keyed_tokens:
            shaped = shaped.without(self._keyed_tokens)
        if self.credential_fields and any(
            folded(n) in self.credential_fields for n in shaped.values
        ):
            return shaped.traits | AUTHORIZATION
        return shaped.traits

    def kept_cookies(self, cookies: bytes) -> bytes | None:
        """Those that may make a request personal."""
        if self.keys and self.keys.cookies:
            cookies = shaping.split_cookies(cookies, self.keys.cookies)[1]
            return shaping.shaped_cookies(cookies, self._cookies)
        return (
            shaping.shaped_cookies(cookies, self._cookies) if self._cookies.drops_any else cookies
        )

    def host_for(self, sender: Sender) -> bytes:
        """The `Host` for the origin. Empty if it is each server's own name."""
        return self.fixed_host or (sender.host if self.preserve_host else b"")

    def outgoing_fields(self, own: bytes, request: Fields, sender: Sender) -> tuple[bytes, bytes]:
        """`host_for` the sender, and the other lines."""
        block = request_block(own, request, sender, self.preserve_host)
        if self.request_edits.lines:
            block = self.request_edits.applied(block)
        return self.host_for(sender), block

    def redirecting_head(self, head: bytes, target: bytes, host: bytes) -> bytes:
        """With the parameters of the visitor's `target` that the origin could not pass on."""
        return with_parameters(head, shaping.dropped_parameters(target, self._query), target, host)

    def edited_head(self, status: int, head: bytes) -> bytes:
        """With the route's `response_headers`."""
        return (self.response_edits if status < 400 else self._error_edits).applied_to_head(head)

    def _judge_cookies(self, cookies: bytes) -> tuple[bool, bool]:
        """Whether they make a request bypass the cache, and whether any is let through."""
        keeps_any = shaping.shaped_cookies(cookies, self._cookies) is not None
        return shaping.has_cookie(cookies, self.bypass_cookies), keeps_any


def host_globs(patterns: Patterns) -> Globs:
    return Globs(pattern.lower().removesuffix(".").encode() for pattern in patterns or ("*",))


def path_globs(patterns: Patterns) -> Globs:
    return Globs(map(unquote_to_bytes, patterns or ("*",)))


def _given(value: T | None, otherwise: T) -> T:
    return otherwise if value is None else value


def _largest_whole_body(config: ProxyConfig) -> int:
    if config.store.in_memory:
        return MAX_OBJECT_IN_MEMORY
    if config.capacity.in_bytes:
        return max(config.capacity.amount, MAX_OBJECT_IN_MEMORY)
    return NO_LIMIT if config.store.on_disk else MAX_OBJECT_IN_MEMORY


def _name_filter(
    ignore: Patterns, keep: Patterns | None, always: Globs | None = None
) -> shaping.NameFilter:
    kept = None if keep is None else Globs(map(str.encode, keep))
    return shaping.NameFilter(Globs(map(str.encode, ignore)), kept, always)


def _edits(fields: Mapping[str, str]) -> Edits:
    return Edits((name.encode(), value.strip(" \t").encode()) for name, value in fields.items())


def _timeouts(settings: RouteSettings, config: ProxyConfig) -> Timeouts:
    head = _given(settings.origin_timeout, config.limits.origin_timeout)
    connect = _given(settings.connect_timeout, config.limits.connect_timeout)
    pause = settings.stream_timeout or config.limits.stream_timeout
    return Timeouts(min(connect, head), head, pause or head, pause or max(head, TUNNEL_IDLE))


def _defaults(settings: RouteSettings, config: ProxyConfig) -> Defaults:
    options = config.defaults
    return Defaults(
        options.ttl,
        options.stale_if_error if settings.stale_if_error is None else 0,
        dict(sorted(settings.ttl.items())),
        dict(sorted(settings.force_ttl.items())),
        settings.stale_if_error or 0,
        settings.stale_while_revalidate,
        settings.max_page_guess,
        settings.check_access,
        tuple(sorted({name.lower().encode() for name in config.tag_fields})),
        settings.personal_by_default,
    )
