"""One GET to the origin, whose response may be stored and shared.

A fetch is a task of its own, so it outlives the client that began it for as long as another waits.
The response is stored before any client gets its last byte: a client that has read a whole
response can count on the next request seeing it, as in the simulator.

A fetch decides nothing about the cache. It reports to the catalog, through its ticket.
"""

import logging
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from proxy.http.message import BrokenBody
from proxy.http.pipe import Pipe
from proxy.http.wakeup import Wakeup
from proxy.pipeline.context import Context
from proxy.pipeline.shared_body import SharedBody
from proxy.pipeline.visit import Found, Visit
from proxy.rules.fields import Fields, parse_date
from proxy.rules.freshness import freshness
from proxy.rules.reasons import Reason
from proxy.rules.reuse import AUTHORIZATION, COOKIE, ERROR_STATUSES, PERSONAL
from proxy.rules.storing import NEVER_STORED, why_not_store, without_set_cookie
from proxy.rules.tags import tags_of
from proxy.rules.validation import CLIENT_CONDITIONS, conditions_for, freshened, same_representation
from proxy.rules.vary import as_matched, variant_of, vary_names
from proxy.stores.entry import Entry, new_entry
from proxy.upstream.errors import OriginError
from proxy.upstream.exchange import OriginResponse

log = logging.getLogger(__name__)

# With these reasons, a response says nothing of what other requests should get.
_INCONCLUSIVE = frozenset(
    {Reason.REQUEST_NO_STORE, Reason.AUTHORIZATION, Reason.COOKIE, Reason.PURGED, Reason.OVERTAKEN}
)


class Phase(Enum):
    ASKING = auto()
    """The response's head has not come."""
    CLAIMING = auto()
    """It waits for the oracle, and then for the catalog's word."""
    STORING = auto()
    """The body is collected, and the catalog has made room for it."""
    MEASURING = auto()
    """The body is collected. The catalog is asked at its end, when its size is known."""
    SHARING = auto()
    """The policy has declined it. It is collected so that each client can go at its own pace."""
    RELAYING = auto()
    """The body is passed on and not kept. It advances with its slowest reader."""
    ENDED = auto()


@dataclass(slots=True)
class Fetched:
    """A response whose head has come."""

    status: int
    status_line: bytes
    fields: Fields
    whole: bytes | None
    """The body, if it came with the head. Otherwise it is read from `Fetch.body`."""
    validated: bool = False
    """This is the stored response, which the origin has confirmed with a 304."""
    entry: Entry | None = None
    """Set if the response may be shared."""
    not_stored: Reason | None = None

    @property
    def speaks_for_url(self) -> bool:
        """It is neither a passing fault nor the answer to one request's conditions."""
        return self.status < 500 and self.status not in NEVER_STORED


class Owner(Protocol):
    """The coalescer, which lets requests join a fetch."""

    def note_sharing(self, visit: Visit, fetched: Fetched) -> None: ...
    def unlist(self, fetch: "Fetch") -> None: ...
    def ended(self, fetch: "Fetch") -> None: ...


class Fetch:
    def __init__(
        self,
        context: Context,
        visit: Visit,
        found: Found,
        likely_variant: bytes | None,
        owner: Owner,
    ) -> None:
        self.visit = visit
        self.phase = Phase.ASKING
        self.outcome: Fetched | OriginError | None = None
        self.decided = Wakeup()
        self.body = SharedBody(context.buffers, self._deserted)
        self.ticket = context.catalog.take_ticket(visit.url, likely_variant)
        self.outlives_readers = False
        """Set if nobody needs the body, so that the response is stored all the same."""
        self._context, self._found, self._owner = context, found, owner
        old = found.entry
        # A 304 would bring back an entry that has been purged since it was looked up.
        held = old is not None and context.catalog.holds(old.key, old.stamp)
        self.validates = held and old is not None and old.has_validator and found.body is not None
        """It sends the stored validators, so the origin does not see the client's conditions."""
        self._pipe: Pipe | None = None
        self._task = context.loop.create_task(self._run())

    @property
    def tags(self) -> tuple[bytes, ...] | None:
        """None until the response's head has come."""
        return tags_of(self.outcome.fields) if isinstance(self.outcome, Fetched) else None

    def cancel(self) -> None:
        self._end()
        self._task.cancel()

    async def _run(self) -> None:
        try:
            fetched, self._pipe = await self._ask_origin()
            if fetched.whole is not None:
                await self._store_whole(fetched, fetched.whole)
                self._decide(fetched)
            else:
                await self._plan(fetched)
                self._decide(fetched)
                await self._pump(fetched, self._pipe)
        except OriginError as error:
            self._decide(error)
        except BrokenBody:
            pass  # The origin's side has logged it, and the readers are told below.
        except Exception:
            log.exception("a fetch failed")
            self._decide(OriginError("closed", "the proxy failed; see its log"))
        finally:
            self._end()

    async def _ask_origin(self) -> tuple[Fetched, Pipe]:
        context, visit, old = self._context, self.visit, self._found.entry
        requested, fields = context.clock(), as_matched(visit.request.fields)
        if self.validates and old is not None:
            stored, fields = Fields.of_head(old.head), Fields(fields.without(CLIENT_CONDITIONS))
            response = await self._get(Fields(fields.lines + conditions_for(stored)))
            if response.status == 304 and same_representation(stored, response.fields):
                first_line = old.head[: old.head.index(b"\n") + 1]
                updated = freshened(stored, response.fields)
                fetched = Fetched(old.status, first_line, updated, self._found.body, validated=True)
                return self._with_entry(fetched, requested), response.body
            if response.status == 304:  # It confirms something else than what we hold.
                response = await self._get(fields)
        else:
            response = await self._get(fields)
        whole = response.body.whole()
        fetched = Fetched(response.status, response.status_line, response.fields, whole)
        return self._with_entry(fetched, requested), response.body

    async def _get(self, fields: Fields) -> OriginResponse:
        visit = self.visit
        return await self._context.forward(visit.route, visit.request, fields, visit.trail)

    def _with_entry(self, fetched: Fetched, requested: float) -> Fetched:
        """Apply the rules: give `fetched` an entry, or the reason why it cannot have one."""
        visit, old, now = self.visit, self._found.entry, self._context.clock()
        route, as_sent = visit.route, fetched.fields
        if route.drop_set_cookie:
            fetched.fields = without_set_cookie(as_sent)
        request, status, fields = visit.request.fields, fetched.status, fetched.fields
        fresh = freshness(status, fields, requested, now, route.defaults)
        if visit.traits & PERSONAL:
            fresh = fresh.if_personal()
        reason = why_not_store(request, status, fields, fresh, now)
        if (
            status in ERROR_STATUSES
            and old is not None
            and old.freshness.usable_until > visit.began
        ):
            reason = Reason.STATUS  # An error must not displace what can still be served.
        if reason is None:
            entry = new_entry(visit.url, request, status, fetched.status_line, fields, fresh)
            entry.rules = route.rules
            entry.cookie_rules = route.cookie_rules if visit.traits & COOKIE else 0
            entry.set_cookie_dropped = fields is not as_sent
            if fetched.validated and old is not None:
                entry.set_cookie_dropped |= old.set_cookie_dropped
                entry.cookie_rules = entry.cookie_rules or old.cookie_rules
            fetched.entry = entry
        else:
            self._do_not_store(fetched, reason)
        return fetched

    async def _plan(self, fetched: Fetched) -> None:
        """Decide, before the head goes out, whatever can be decided without the body."""
        if fetched.entry is None:
            return
        length = fetched.fields.values.get(b"content-length")
        if length is not None:
            if reason := self._reserve(int(length)):
                self._do_not_store(fetched, reason)
            else:
                await self._claim(fetched, int(length))
        elif reason := self._context.catalog.why_not(self.ticket, fetched.entry):
            self._do_not_store(fetched, reason)
        else:
            self.phase = Phase.MEASURING

    async def _pump(self, fetched: Fetched, pipe: Pipe) -> None:
        body = self.body
        while True:
            chunk = await pipe.read()
            last = pipe.whole() == b""
            if self.phase is Phase.MEASURING and (reason := self._reserve(body.size + len(chunk))):
                self._do_not_store(fetched, reason)
            if last and self.phase in (Phase.STORING, Phase.MEASURING):
                await self._store_whole(fetched, b"".join((*body.chunks, chunk)))
            if chunk:
                body.append(chunk)
            if last:
                body.end()
                return
            if self.phase is Phase.RELAYING:
                if not body.readers:
                    return
                await body.room()

    async def _store_whole(self, fetched: Fetched, body: bytes) -> None:
        if fetched.entry is not None and self.phase is not Phase.STORING:
            await self._claim(fetched, len(body))
        if self.phase is Phase.STORING and (
            reason := self._context.catalog.commit(self.ticket, body)
        ):
            self._do_not_store(fetched, reason)

    async def _claim(self, fetched: Fetched, size: int) -> None:
        assert fetched.entry is not None
        fetched.entry.size, self.phase = size, Phase.CLAIMING
        reason: Reason | None = Reason.TOO_LARGE
        if size <= self.visit.route.max_object_size:
            date = parse_date(fetched.fields.values.get(b"date")) or 0
            reason = await self._context.catalog.claim(self.ticket, fetched.entry, date)
        if reason is None:
            self.phase = Phase.STORING
        else:
            self._do_not_store(fetched, reason)

    def _reserve(self, total: int) -> Reason | None:
        if total > self.visit.route.max_object_size:
            return Reason.TOO_LARGE
        return None if self.body.reserve(total) else Reason.BUFFERS_FULL

    def _do_not_store(self, fetched: Fetched, reason: Reason) -> None:
        fetched.not_stored = reason
        self._context.counters.not_stored(reason)
        self.phase = Phase.SHARING if reason is Reason.DECLINED else Phase.RELAYING
        if self.phase is Phase.RELAYING:
            self._owner.unlist(self)
        visit, old = self.visit, self._found.entry
        if reason in _INCONCLUSIVE or visit.traits & AUTHORIZATION or not fetched.speaks_for_url:
            return
        if old is not None or not visit.traits & PERSONAL:
            vary = vary_names(fetched.fields)
            variant = variant_of(vary, visit.request.fields)
            self._context.catalog.outdate(self.ticket, vary, variant, old)

    def _decide(self, outcome: Fetched | OriginError) -> None:
        if self.outcome is None:
            self.outcome = outcome
            if isinstance(outcome, Fetched):
                self._owner.note_sharing(self.visit, outcome)
            self.decided.wake()

    def _deserted(self) -> None:
        """The last reader has gone. A body of unknown length may be a stream that never ends."""
        wanted = self.outlives_readers and self.phase in (Phase.ASKING, Phase.MEASURING)
        if not (wanted or self.phase in (Phase.CLAIMING, Phase.STORING)):
            self.cancel()

    def _end(self) -> None:
        if self.phase is Phase.ENDED:
            return
        self.phase = Phase.ENDED
        self.body.end("the origin's response was cut short")
        if self._pipe is not None:
            self._pipe.close()
        self._owner.ended(self)
        self._context.catalog.hand_back(self.ticket)
