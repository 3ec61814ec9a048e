"""One GET or HEAD on its way through the cache: the store, another's fetch, or its own."""

from dataclasses import replace

from proxy.http.message import Request, Response, own_response
from proxy.limits import STREAM_WINDOW
from proxy.pipeline import responses as answers
from proxy.pipeline.coalescing import Coalescer
from proxy.pipeline.context import Parts
from proxy.pipeline.fetch import Fetched, Fill, Stored
from proxy.pipeline.shared_body import Reader
from proxy.rules.fields import Fields, render
from proxy.rules.reasons import Reason
from proxy.rules.reuse import (
    AUTHORIZATION,
    CONDITIONAL,
    COOKIE,
    ERROR_STATUSES,
    FOR_ORIGIN,
    Verdict,
    judge,
    request_directives,
    traits_of,
    usable_on_error,
)
from proxy.rules.storing import NEVER_STORED
from proxy.rules.validation import CLIENT_CONDITIONS, not_modified
from proxy.rules.vary import variant_of
from proxy.stores.entry import Entry
from proxy.upstream.exchange import OriginError

Answer = tuple[str, Response]
"""One of `counters.RESULTS`, and the response."""

# Reasons that lie in the response, and so will hold for the next request too.
_LASTING = frozenset(
    {Reason.NO_STORE, Reason.PRIVATE, Reason.SET_COOKIE, Reason.VARY_STAR, Reason.NO_FRESHNESS}
)
_OUTDATING = _LASTING | {Reason.TOO_LARGE, Reason.BUFFERS_FULL, Reason.STATUS}


class Lookup:
    def __init__(self, parts: Parts, coalescer: Coalescer, request: Request) -> None:
        self._parts = parts
        self._index = parts.index
        self._coalescer = coalescer
        self._request = request
        self._url = parts.site.url_key(request.target, request.fields)
        self._traits = traits_of(request.fields)
        self._wants = request_directives(request.fields)
        self._began = parts.clock()
        self._vary = self._index.vary_names(self._url)
        self._found: Entry | None = None
        self._stale: Stored | None = None
        self.forward = b"fwd=uri-miss"
        self.reserved = 0
        """Bytes of the buffers taken by a body read from the store. The caller releases them."""

    async def answer(self) -> Answer | None:
        """None for a HEAD that the store cannot answer."""
        # A fetch that turns out to be for another variant tells us which fields matter; one more
        # attempt to share is enough.
        for may_join in (True, True, False):
            if (found := await self._from_store()) is not None:
                return found
            if b"only-if-cached" in self._wants:
                return "error", own_response(504, "it is not cached", b"detail=only-if-cached")
            if self._request.method == b"HEAD":
                return None
            variant = variant_of(self._vary, self._request.fields)
            shares = may_join and self._may_share()
            fill = self._coalescer.find(self._url, variant) if shares else None
            if fill is None:
                break
            known = self._vary
            if (found := await self._follow(fill, leading=False)) is not None:
                return found
            if self._vary == known:
                shares = False
                break
        partial = self._traits & CONDITIONAL and not self._can_validate()
        fill = self._start(self._request, variant if shares and not partial else None)
        return await self._follow(fill, leading=True)

    async def _from_store(self) -> Answer | None:
        self._found = self._stale = None
        entry = self._index.find(self._url, self._request.fields)
        if entry is None:
            self.forward = b"fwd=vary-miss" if self._vary else b"fwd=uri-miss"
            return None
        if self._traits & (entry.refused_traits | FOR_ORIGIN):
            self.forward = b"fwd=request"
            return None
        self._found, now = entry, self._parts.clock()
        verdict = judge(entry.freshness, self._wants, now)
        self.forward = b"fwd=request" if verdict is Verdict.REFUSED else b"fwd=stale"
        usable = verdict not in (Verdict.STALE, Verdict.REFUSED)
        if not (
            usable or entry.has_validator or usable_on_error(entry.freshness, self._wants, now)
        ):
            if now >= entry.freshness.usable_until:
                self._index.remove(entry, "expired")
            return None
        body = await self._body_of(entry)
        if body is None:
            self.forward = b"fwd=miss"
            return None
        self._stale = Stored(entry, body)
        return self._serve(self._stale, verdict, now) if usable else None

    async def _body_of(self, entry: Entry) -> bytes | None:
        store = self._index.store
        if (body := store.peek(entry.stamp)) is not None:
            return body
        if entry.size > STREAM_WINDOW:
            if not self._parts.buffers.reserve(entry.size):
                return None
            self.reserved += entry.size
        body = await store.get(entry)
        if body is None and store.available:
            self._index.remove(entry, "vanished")
        return body

    def _serve(self, stored: Stored, verdict: Verdict, now: float) -> Answer:
        entry, parameters = stored.entry, answers.HIT
        self._index.hit(entry)
        if verdict is not Verdict.FRESH:
            parameters += b"; ttl=%d" % (entry.freshness.expires - now - 1)
        if verdict is Verdict.REVALIDATE_BEHIND and self._index.holds(entry.key, entry.stamp):
            self._revalidate_behind(entry)
        response = answers.from_entry(self._request, entry, stored.body, now, parameters)
        return "hit" if verdict is Verdict.FRESH else "stale", response

    def _revalidate_behind(self, entry: Entry) -> None:
        if self._coalescer.find(self._url, entry.variant) is None:
            fields = Fields(self._request.fields.without(CLIENT_CONDITIONS | {b"cache-control"}))
            request = replace(self._request, method=b"GET", fields=fields, interim=None)
            fill = self._start(request, entry.variant)
            fill.task.add_done_callback(lambda _: self._learn(fill))

    def _may_share(self) -> bool:
        if self._traits & (AUTHORIZATION | FOR_ORIGIN):
            return False
        if b"no-cache" in self._wants or b"no-store" in self._wants:
            return False
        if self._stale and self._stale.entry.freshness.expires <= self._stale.entry.freshness.born:
            return False  # Each use needs a validation of its own.
        return not self._coalescer.is_unshared(self._url, self._began)

    def _can_validate(self) -> bool:
        """Not once it has been purged: a 304 would bring it back."""
        entry = self._stale.entry if self._stale else None
        return (
            entry is not None and entry.has_validator and self._index.holds(entry.key, entry.stamp)
        )

    def _start(self, request: Request, variant: bytes | None) -> Fill:
        stale = self._stale if self._can_validate() else None
        usable = self._stale is not None and self._stale.entry.freshness.usable_until > self._began
        fill = Fill(self._parts, request, self._url, stale, self._coalescer.unlist, usable)
        fill.start(variant)
        self._coalescer.add(fill, variant)
        return fill

    async def _follow(self, fill: Fill, leading: bool) -> Answer | None:
        """None if a waiter may not have what came."""
        reader, found = fill.body.reader(), None
        try:
            if fill.outcome is None:
                await fill.decided.wait(self._parts.loop)
            assert fill.outcome is not None
            found = self._stale_instead(fill.outcome)
            if found is None and isinstance(fill.outcome, Fetched):
                if leading:
                    self._learn(fill)
                    found = self._as_leader(fill, fill.outcome, reader)
                else:
                    found = self._as_waiter(fill.outcome, reader)
            elif isinstance(error := fill.outcome, OriginError) and (
                leading or self._shares_fate(error, fill.request)
            ):
                found = found or ("error", answers.origin_failure(error, self.forward))
            return found
        finally:
            if found is None or found[1].body is not reader:
                reader.close()

    def _stale_instead(self, outcome: Fetched | OriginError) -> Answer | None:
        now, stale = self._parts.clock(), self._stale
        if outcome.status not in ERROR_STATUSES:
            return None
        if (
            stale is not None
            and self._index.holds(stale.entry.key, stale.entry.stamp)
            and usable_on_error(stale.entry.freshness, self._wants, now)
        ):
            self._index.hit(stale.entry)
            said = b"; fwd-status=%d" % outcome.status if isinstance(outcome, Fetched) else b""
            parameters = self.forward + said + b"; detail=stale-if-error"
            return "stale", answers.from_entry(
                self._request, stale.entry, stale.body, now, parameters
            )
        return None

    def _shares_fate(self, error: OriginError, leader: Request) -> bool:
        """A failure that may be due to the leader's own request is not a waiter's."""
        anonymous = not (self._traits | traits_of(leader.fields)) & COOKIE
        return error.kind in ("unreachable", "tls") or (error.kind == "timeout" and anonymous)

    def _learn(self, fill: Fill) -> None:
        """Remember whether this URL's answers can be shared, and drop what they have outdated."""
        fetched = fill.outcome
        if not isinstance(fetched, Fetched) or self._traits & AUTHORIZATION:
            return
        if fetched.status >= 500 or fetched.status in NEVER_STORED:
            return
        reason = fetched.not_stored
        if reason is None or reason in _LASTING:
            self._coalescer.note_sharing(self._url, reason is None, self._began)
        if reason in _OUTDATING and self._found is not None:
            self._index.remove(self._found, "replaced")

    def _as_leader(self, fill: Fill, fetched: Fetched, reader: Reader) -> Answer:
        confirmed = fetched.origin_status != fetched.status
        parameters = self.forward + (b"; fwd-status=304" if confirmed else b"")
        if fetched.not_stored is None:
            result = "revalidated" if confirmed else "miss"
            parameters += b"; detail=declined" if fetched.declined else b"; stored"
        else:
            result, parameters = "bypass", parameters + b"; detail=" + fetched.not_stored.encode()
            self._parts.counters.bypasses[fetched.not_stored] += 1
        # A validation took the place of the client's own conditions, so they are left to us.
        return result, self._respond(fetched, reader, parameters, fill.stale is not None)

    def _as_waiter(self, fetched: Fetched, reader: Reader) -> Answer | None:
        entry = fetched.entry
        # A body that is not being kept would go at the pace of its slowest reader.
        if entry is None or (fetched.not_stored is not None and fetched.whole is None):
            return None
        self._vary, fresh = entry.vary, entry.freshness
        if not entry.suits(self._request.fields, self._traits) or fresh.expires <= fresh.born:
            return None
        if judge(fresh, self._wants, self._began) is not Verdict.FRESH:
            return None
        if fetched.not_stored is None:
            self._index.shared(entry)
        self._parts.counters.collapsed += 1
        return "miss", self._respond(fetched, reader, self.forward + b"; collapsed", True)

    def _respond(
        self, fetched: Fetched, reader: Reader, parameters: bytes, judged: bool
    ) -> Response:
        """With `judged`, the origin has not seen this request's conditions."""
        status, fields, whole = fetched.status, fetched.fields, fetched.whole
        ours = answers.cache_status(parameters)
        if judged and whole is not None:
            head = fetched.status_line + render(fields.without({b"content-length"}))
            return answers.from_whole(self._request, status, head, whole, ours)
        if judged and not_modified(self._request.fields, status, fields):
            return answers.as_not_modified(fields, ours)
        body = reader if whole is None else whole
        return answers.relayed(status, fetched.status_line, fields, body, parameters)
