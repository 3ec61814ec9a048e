"""A fresh hit, whole or as a 304, answered at once from the summary of its request.

This is no second cache. It reads the same catalog under the same rules, builds its bytes from the
same parts as `answers.py`, and leaves to the pipeline whatever it cannot answer so. A GET for which
nothing is cached is offered to `sending.py` first.
"""

from proxy.config.route import Route
from proxy.config.router import Router
from proxy.http.client import Client
from proxy.pipeline.context import Context
from proxy.pipeline.fetching.coalescing import Coalescer
from proxy.pipeline.lookup import cross_origin_url
from proxy.pipeline.purging.method import PURGE_PATH
from proxy.pipeline.responding import responses
from proxy.pipeline.short.hit_log import HitLog
from proxy.pipeline.short.profiles import Profile, Profiles, RouteProfile
from proxy.pipeline.short.requests import all_fields
from proxy.pipeline.short.sending import ShortSender
from proxy.rules.fields import Fields, pick_fields
from proxy.rules.forwarding import end_to_end
from proxy.rules.names import AUTHORIZATION, CONDITIONAL, DIRECTED, FOR_ORIGIN, NEEDS_JUDGING
from proxy.rules.redirects import REDIRECT_STATUSES
from proxy.rules.reuse import Verdict, judge, request_directives
from proxy.rules.scanner import Summarized
from proxy.rules.validation import not_modified
from proxy.stores.entry import Entry

Hit = tuple[bytes, bytes, bool]
"""A head, a body, and whether the client wants to keep the connection.
The head is empty if the response is being fetched."""


class FastPath:
    def __init__(self, context: Context, coalescer: Coalescer) -> None:
        self._send = ShortSender(context, coalescer).send
        self._catalog, self._table = context.catalog, context.catalog.table
        self._cached_at = context.catalog.table.at
        self._body_at_hand = context.catalog.bodies.at_hand
        self._clock = context.clock.now
        self._backlog = context.buffers.backlog
        self._counters, self._group = context.counters, context.purge_group
        self._access_log, self._log = context.access_log, HitLog(context).add
        self.follow(context.router)

    def follow(self, router: Router) -> None:
        self._router, self._profiles = router, Profiles(router)
        self._is_trusted = router.trusted.has if router.trusted else None
        self._takes_purges = bool(router.purgers)

    def answer(self, connection: Client, data: bytes, head: Summarized) -> Hit | None:
        """`head` is what the scanner has made of `data`."""
        method, target, version, summary, _, _ = head
        if self._takes_purges and target.startswith(PURGE_PATH):
            return None
        client, secure = connection.address, connection.secure
        is_trusted = self._is_trusted is not None and self._is_trusted(client)
        if (profile := self._profiles.get(key := (summary, version, secure, is_trusted))) is None:
            profile = self._profiles.make(key, client)
            if profile is None:
                return None
        if profile.needs_addresses:
            profile = Profile(self._router, version, all_fields(data, head), client, secure)
        route, cached_target = profile.place(target)
        shaped = profile[route]
        url = cached_target + shaped.url_suffix
        if shaped.has_longer_key:
            if not shaped.passes and _may_have_credentials(route, data, head):
                return None
            url = self._longer_key(url, route, shaped, data, head)
        if shaped.passes or (found := self._cached_at(url)) is None:
            is_sent = self._send(connection, data, head, profile, route, cached_target, url)
            return (b"", b"", profile.keep_alive) if is_sent else None
        entry: Entry | None  # Most URLs have one variant, which the profile has asked for before.
        if isinstance(found, Entry) and found.variant == shaped.variants.get(found.vary):
            entry = found
        else:
            entry = self._variant(url, found, route, shaped, data, head)
        if entry is None or entry.rules != route.rules or entry.status == 204:
            return None
        if entry.original is not None and not shaped.takes_gzip:
            return None

        kinds, fresh, now = shaped.fields.kinds, entry.freshness, self._clock()
        body = self._body_at_hand(entry)
        if body is None or kinds & entry.refused_traits or not fresh.born <= now < fresh.expires:
            return None
        if self._backlog.is_tight and not self._catalog.bodies.goes_whole(entry):
            return None
        status = _judged(entry, shaped, now, data, head) if kinds & NEEDS_JUDGING else entry.status
        if status is None:
            return None
        if status == 304:
            body, lines = b"", responses.not_modified_head(Fields.of_head(entry.head))
            lines += responses.HIT % (now - fresh.born)
        else:
            lines = responses.WHOLE_HIT % (entry.head, entry.size, now - fresh.born)
            body = body if method == b"GET" else b""
            if status in REDIRECT_STATUSES:
                lines = route.redirecting_head(lines, target, profile.sender.host)
        if route.response_edits.lines:
            lines = route.edited_head(status, lines)

        self._catalog.hit(entry)
        self._counters.fast_hits += 1
        if self._access_log.path is not None:
            self._log((data, head, client, secure, profile, route, entry, status, len(body)))
        return lines + profile.ending, body, profile.keep_alive

    def answer_in_group(self, connection: Client, data: bytes, head: Summarized) -> Hit | None:
        """It takes the place of `answer` in a proxy that is in a purge group."""
        assert self._group is not None
        return self.answer(connection, data, head) if self._group.is_in_touch() else None

    def _longer_key(
        self, url: bytes, route: Route, shaped: RouteProfile, data: bytes, head: Summarized
    ) -> bytes:
        if (keys := route.keys) is not None:
            sent = end_to_end(all_fields(data, head))
            url = keys.url(url, route.shaped_fields(sent)[0], keys.cookies_of(sent))
        return cross_origin_url(self._table, url) if b"origin" in shaped.fields.values else url

    def _variant(
        self,
        url: bytes,
        found: Entry | tuple[Entry, ...],
        route: Route,
        shaped: RouteProfile,
        data: bytes,
        head: Summarized,
    ) -> Entry | None:
        variants = found if isinstance(found, tuple) else (found,)
        if (wanted := shaped.variant(variants[0].vary)) is None:
            fields, _ = route.shaped_fields(end_to_end(all_fields(data, head)))
            return self._table.find(url, fields)
        for entry in variants:
            if entry.variant == wanted:
                return entry
        return None


def _may_have_credentials(route: Route, data: bytes, head: Summarized) -> bool:
    """Whether the request has some that its summary does not show."""
    if route.check_access:
        return True
    return bool(route.credential_fields and route.traits_of(all_fields(data, head)) & AUTHORIZATION)


def _judged(
    entry: Entry, shaped: RouteProfile, now: float, data: bytes, head: Summarized
) -> int | None:
    """The status for a request with directives or conditions. None if the pipeline must decide."""
    fields = shaped.fields
    if fields.kinds & FOR_ORIGIN or b"range" in fields.values:
        return None
    if fields.kinds & DIRECTED:
        verdict = judge(entry.freshness, request_directives(fields), now)
        if verdict is not Verdict.FRESH:
            return None
    if fields.kinds & CONDITIONAL:
        conditions = pick_fields(data, head[4], CONDITIONAL)
        conditions = conditions.without(conditions.values.keys() - fields.values.keys())
        if not_modified(conditions, entry.status, Fields.of_head(entry.head)):
            return 304
    return entry.status
