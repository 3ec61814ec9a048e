"""One GET to the origin, whose response may be stored and shared.

A fetch is a task of its own, so it outlives the client that began it: for as long as another waits,
or for a while if a later request could be served its response.
The response is stored before any client gets its last byte: a client that has read a whole
response can count on the next request seeing it, as in the simulator.

A fetch decides nothing about the cache. It reports to the catalog, through its ticket.
"""

import asyncio
import logging
from typing import Protocol

from msgspec.structs import replace

from proxy.catalog.tickets import Ticket
from proxy.http.message import BrokenBody
from proxy.http.pipe import Pipe
from proxy.http.wakeup import Wakeup
from proxy.limits import MAX_SMALL_BODY, MOST_HELD
from proxy.pipeline.context import Context
from proxy.pipeline.fetching.compressing import MAX_COMPRESSED, Compressor, compress
from proxy.pipeline.fetching.origin_request import Fetched, apply_rules, ask
from proxy.pipeline.fetching.phases import OPEN_ENDED, Phase
from proxy.pipeline.fetching.shared_body import SharedBody
from proxy.pipeline.fetching.unstored import report_unstored
from proxy.pipeline.fetching.variants import place_among_variants
from proxy.pipeline.transaction import Found, Transaction
from proxy.rules.reasons import Reason
from proxy.rules.reuse import GONE_STATUSES
from proxy.rules.tags import tags_of
from proxy.rules.vary import vary_names
from proxy.stores.entry import Entry
from proxy.stores.large import BodyLost, Cursor, Piece, Writer
from proxy.upstream.errors import OriginError
from proxy.upstream.exchange import OriginResponse
from proxy.upstream.origin import Sent

log = logging.getLogger(__name__)

RENEW_APPROVED_AFTER = 3600.0
"""Under `check_access` a 304 changes nothing, so it is stored only lest Redis expire the entry."""
STREAM_PATIENCE = 4.0
"""How long a body of unknown length is read on after its last client has left amid it."""


class Owner(Protocol):
    """The coalescer, which lets requests join a fetch."""

    def note_sharing(self, transaction: Transaction, fetched: Fetched) -> None: ...
    def relist(self, fetch: "Fetch") -> "Fetch | None": ...
    def unlist(self, fetch: "Fetch") -> None: ...
    def may_go_on_alone(self, fetch: "Fetch") -> bool: ...
    def is_worth_finishing(self, fetch: "Fetch") -> bool: ...
    def ended(self, fetch: "Fetch") -> None: ...


class Fetch:
    def __init__(
        self,
        context: Context,
        transaction: Transaction,
        found: Found,
        ticket: Ticket,
        owner: Owner,
        begun: Sent | OriginResponse | None = None,
    ) -> None:
        """With `begun`, it carries on from a short fetch."""
        self.transaction = transaction
        self.phase = Phase.ASKING
        self.outcome: Fetched | OriginError | None = None
        self.decided = Wakeup()
        self.body = SharedBody(context.buffers, self._deserted)
        self.ticket = ticket
        self.outlives_readers = False
        """Set if nobody needs the body, so that the response is stored all the same."""
        self.only_source = False
        """The origin ignores ranges, so even a range far ahead is best taken from this body."""
        self._context, self._owner, self._old = context, owner, found.entry
        self._old_body: bytes | Cursor | None = None
        """Set if the entry that the request has found is to be validated."""
        # A 304 would bring back an entry that has been purged since it was looked up.
        old = None if transaction.as_sent else found.entry
        if old is not None and old.has_validator and context.catalog.holds(old.key, old.stamp):
            self._old_body = found.body
            if isinstance(found.body, Cursor):
                self._old_body = Cursor(found.body.body.retain(), context.buffers.backlog)
        self._begun = begun
        self._pipe: Pipe | None = None
        self._writer: Writer | None = None
        self._deadline: asyncio.TimerHandle | None = None
        self._task: asyncio.Task[None] | None = context.loop.create_task(self._run())

    @property
    def tags(self) -> tuple[bytes, ...] | None:
        """None until the response's head has come."""
        more = self.transaction.route.defaults.tag_fields
        return tags_of(self.outcome.fields, more) if isinstance(self.outcome, Fetched) else None

    def cancel(self) -> None:
        self._end()
        if self._task is not None:
            self._task.cancel()
            self._task = None  # It will keep the cancellation, whose traceback refers to us.

    async def _run(self) -> None:
        try:
            asked, compressor = self.transaction, None
            fetched, self._pipe = await self._ask_origin()
            if asked.route.compress:
                compressor = await compress(fetched, asked, self._pipe, self.body.buffers.backlog)
            if fetched.entry is not None:
                place_among_variants(fetched.entry, self.transaction, self._context.catalog.table)
            old, old_body = self._old, self._old_body if fetched.validated else None
            if isinstance(old_body, bytes):
                fetched.whole = old_body
            if fetched.whole is not None:
                await self._store(fetched, len(fetched.whole), fetched.whole)
            elif isinstance(old_body, Cursor) and old is not None and old.body_id:
                self.body.is_stored_as(old_body.body)
                await self._store(fetched, old.size, old)
                self.body.end()
            else:  # An earlier release's large body is confirmed by copying it.
                self.only_source |= old_body is not None
                await self._plan(fetched)
                self._decide(fetched)
                if self.body.readers or self.phase in (Phase.STORING, Phase.MEASURING):
                    copied = old_body if isinstance(old_body, Cursor) else None
                    await self._pump(fetched, copied or compressor or self._pipe)
            self._decide(fetched)
        except OriginError as error:
            self._decide(error.with_traceback(None))  # Its frames would make a cycle with us.
        except (BrokenBody, BodyLost):
            pass  # The failing side has logged it, and the readers are told below.
        except Exception:
            log.exception("a fetch failed")
            self._decide(OriginError("closed", "the proxy failed; see its log"))
        finally:
            self._end()

    async def _ask_origin(self) -> tuple[Fetched, Pipe]:
        context, reason = self._context, None
        requested = context.clock.now() if self._begun is None else self.transaction.began
        old = None if self._old_body is None else self._old
        fetched, pipe = await ask(context, self.transaction, old, self._begun)
        if (
            self.transaction.slice_number is not None
            and not fetched.part
            and fetched.speaks_for_url
        ):
            context.catalog.widen(self.ticket)
            self.transaction = replace(self.transaction, url=self.ticket.url, slice_number=None)
            self.only_source = True
            if (rival := self._owner.relist(self)) is not None:
                rival.only_source, reason = True, Reason.OVERTAKEN
        # Under `check_access`, a 404 may be how the origin refuses this one visitor.
        if fetched.status in GONE_STATUSES and not self.transaction.route.check_access:
            request, vary = self.transaction.request.fields, vary_names(fetched.fields)
            context.catalog.withdraw(self.transaction.url, request, vary, self.ticket)
        reason = reason or apply_rules(
            fetched, self.transaction, self._old, requested, context.clock
        )
        if reason is not None:
            self._do_not_store(fetched, reason)
        return fetched, pipe

    async def _plan(self, fetched: Fetched) -> None:
        """Decide, before the head goes out, whatever can be decided without the body."""
        if fetched.entry is None:
            return
        if reason := self._reserve(fetched.length or 0):
            self._do_not_store(fetched, reason)
        elif fetched.length is not None:
            await self._claim(fetched, fetched.length)
        elif reason := self._context.catalog.why_not(self.ticket, fetched.entry):
            self._do_not_store(fetched, reason)
        else:
            self.phase = Phase.MEASURING
        if self.phase in (Phase.STORING, Phase.MEASURING):
            self.body.stored_at = fetched.length or 0
        elif self.phase is Phase.SHARING and not self._is_worth_keeping(fetched.length or 0):
            self._relay(fetched)
            fetched.can_be_joined = bool(fetched.entry.version)

    def _is_worth_keeping(self, size: int) -> bool:
        """A declined body that is too large for memory is written only for several readers."""
        shared = len(self.body.readers) > 1 and size <= self._context.catalog.room_without_claim()
        return size <= MOST_HELD or shared

    async def _pump(self, fetched: Fetched, source: Pipe | Cursor | Compressor) -> None:
        body, length = self.body, fetched.length
        while True:
            piece = await source.read()
            size = body.size + len(piece)
            last = not piece or (source.is_spent if isinstance(source, Pipe) else size == length)
            if length is not None and size == length and not last:
                last = not await source.read()  # Its framing may tell of more than its range did.
                size += not last
            if length is not None and (size > length or (last and size < length)):
                raise BrokenBody("the part is not of the length that its range says")
            is_too_large = isinstance(source, Compressor) and source.plain_size > MAX_COMPRESSED
            if is_too_large and self.phase is Phase.MEASURING:
                self._do_not_store(fetched, Reason.TOO_LARGE)
            if self.phase is not Phase.RELAYING:
                await self._keep(fetched, piece, size, last)
            if piece:
                body.append(piece)
            if last:
                body.end()
                return
            if self.phase is Phase.RELAYING:
                if not body.readers:
                    return
                # A reader that is outrun gets the rest by a range, which needs a strong validator.
                await body.room(may_outrun=bool(fetched.entry and fetched.entry.version))

    async def _keep(self, fetched: Fetched, piece: Piece, size: int, last: bool) -> None:
        """Take in `piece`, which brings the body to `size`. The last one stores the response."""
        sharing = self.phase is Phase.SHARING
        reason = self._reserve(size) if self.phase is Phase.MEASURING else None
        if reason is None and size > (MOST_HELD if sharing else MAX_SMALL_BODY):
            reason = await self._write(fetched, piece, size, last)
        if reason is not None and sharing:
            self._relay(fetched)
        elif reason is not None:
            self._do_not_store(fetched, reason)
        elif last and not sharing:
            await self._store(fetched, size, self._writer or b"".join((*self.body.pieces, piece)))

    async def _write(self, fetched: Fetched, piece: Piece, size: int, last: bool) -> Reason | None:
        assert fetched.entry is not None
        catalog, pieces = self._context.catalog, [piece]
        if not catalog.make_way(self.ticket, size):
            return Reason.BUFFERS_FULL
        if self._writer is None:
            self._writer, pieces = catalog.store.writer(fetched.entry), [*self.body.pieces, piece]
            self.body.written = self._writer.body.retain()
        try:
            await self._writer.write(pieces, last)
        except BodyLost:
            return catalog.store.refusal(0) or Reason.STORE_UNAVAILABLE
        return None

    async def _store(self, fetched: Fetched, size: int, body: bytes | Writer | Entry) -> None:
        catalog, old, asked = self._context.catalog, self._old, self.transaction
        is_approval = fetched.validated and asked.route.check_access
        if is_approval and old and asked.began < old.freshness.born + RENEW_APPROVED_AFTER:
            catalog.hit(old)
            return
        if fetched.entry is not None and self.phase is not Phase.STORING:
            await self._claim(fetched, size)
        if self.phase is not Phase.STORING:
            return
        if reason := catalog.commit(self.ticket, body):
            self._do_not_store(fetched, reason)
        else:
            await catalog.store.written()

    async def _claim(self, fetched: Fetched, size: int) -> None:
        assert fetched.entry is not None
        fetched.entry.size, self.phase = size, Phase.CLAIMING
        reason: Reason | None = Reason.TOO_LARGE
        if size <= self.transaction.route.max_object_size:
            reason = await self._context.catalog.claim(self.ticket, fetched.entry, fetched.date)
        if reason is None:
            self.phase = Phase.STORING
        else:
            self._do_not_store(fetched, reason)

    def _reserve(self, total: int) -> Reason | None:
        if total > self.transaction.route.max_object_size:
            return Reason.TOO_LARGE
        if total > MAX_SMALL_BODY and not self._context.catalog.store.takes_large_bodies:
            return Reason.BUFFERS_FULL
        return None if self.body.reserve(total) else Reason.BUFFERS_FULL

    def _do_not_store(self, fetched: Fetched, reason: Reason) -> None:
        fetched.not_stored = reason
        if reason is Reason.DECLINED:
            self.phase = Phase.SHARING
        else:
            self._relay(fetched)
        report_unstored(self._context, self.transaction, self.ticket, fetched, self._old)

    def _relay(self, fetched: Fetched) -> None:
        self.phase = Phase.RELAYING
        self.body.stop_keeping()
        fetched.can_be_joined = fetched.whole is not None or self.body.start > 0
        self._owner.unlist(self)
        self._close_writer()

    def _decide(self, outcome: Fetched | OriginError) -> None:
        if self.outcome is None:
            self.outcome = outcome
            if isinstance(outcome, Fetched):
                self._owner.note_sharing(self.transaction, outcome)
            self.decided.wake()

    def _deserted(self) -> None:
        """The last reader has gone. A body of unknown length may be a stream that never ends."""
        goes_on = self.phase in (Phase.CLAIMING, Phase.STORING)
        if self.phase in OPEN_ENDED:
            goes_on = self.outlives_readers or self._owner.is_worth_finishing(self)
            if not (self.outlives_readers or self._deadline):
                patience = self.transaction.route.timeouts.head
                if self.phase is Phase.MEASURING:
                    patience = min(patience, STREAM_PATIENCE)
                self._deadline = self._context.loop.call_later(patience, self._give_up)
        if not (goes_on and self._owner.may_go_on_alone(self)):
            self.cancel()

    def _give_up(self) -> None:
        self._deadline = None
        if self.phase in OPEN_ENDED and not self.body.readers:
            self.cancel()

    def _close_writer(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _end(self) -> None:
        if self.phase is Phase.ENDED:
            return
        self.phase = Phase.ENDED
        if self._deadline is not None:
            self._deadline.cancel()
        self.body.end("the origin's response was cut short")
        if isinstance(self._begun, tuple):
            self._begun[1].drop()
        if self._pipe is not None:
            self._pipe.close()
        if isinstance(self._old_body, Cursor):
            self._old_body.close()
        self._close_writer()
        self._owner.ended(self)
        self._context.catalog.hand_back(self.ticket)
