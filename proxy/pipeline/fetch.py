"""One GET to the origin, whose answer may be stored and shared.

A fill is a task of its own, so it outlives the client that began it for as long as another waits.
The response is stored before any client gets its last byte: a client that has read a whole
response can count on the next request seeing it, as in the simulator.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from policies.keys import key_of
from proxy.catalog.consultation import Consultation
from proxy.http.message import BrokenBody, Request
from proxy.http.pipe import Pipe
from proxy.http.wakeup import Wakeup
from proxy.pipeline.context import Parts
from proxy.pipeline.shared_body import SharedBody
from proxy.rules.fields import Fields, seconds
from proxy.rules.freshness import freshness
from proxy.rules.reasons import Reason
from proxy.rules.reuse import ERROR_STATUSES
from proxy.rules.storing import why_not_store
from proxy.rules.validation import (
    CLIENT_CONDITIONS,
    conditions_for,
    freshened,
    same_representation,
)
from proxy.stores.entry import Entry, new_entry
from proxy.upstream.exchange import OriginError, OriginResponse

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Stored:
    entry: Entry
    body: bytes


@dataclass(slots=True)
class Fetched:
    """A response whose head has come."""

    status: int
    status_line: bytes
    fields: Fields
    origin_status: int
    """304 if this is a stored response, confirmed."""
    whole: bytes | None
    """The body, if it came with the head. Otherwise it is read from `Fill.body`."""
    entry: Entry | None = None
    """Set if the response may be shared."""
    not_stored: Reason | None = None
    declined: bool = False
    """The policy would not have it. It is shared all the same."""


@dataclass(eq=False, slots=True)
class Fill:
    parts: Parts
    request: Request
    url: bytes
    stale: Stored | None
    """What to validate, if it has a validator."""
    unlist: Callable[["Fill"], None]
    """Called when no one else may join."""
    guards_stale: bool
    """A stored response is still usable, so an error must not take its place."""
    outcome: Fetched | OriginError | None = None
    doomed: bool = False
    """Its URL was purged after it began."""
    decided: Wakeup = field(default_factory=Wakeup)
    body: SharedBody = field(init=False)
    task: asyncio.Task[None] = field(init=False)
    _consultation: Consultation = field(init=False)
    _finishes_alone: bool = False
    _claimed: Entry | None = None

    def start(self, likely_variant: bytes | None) -> None:
        """`likely_variant` is None if the response is unlikely to be stored."""
        self.body = SharedBody(self.parts.buffers, self._deserted)
        self._consultation = Consultation(self.parts.index.cache, self.parts.oracle)
        self.task = self.parts.loop.create_task(self._run())
        if likely_variant is not None and self.parts.index.store.available:
            self._consultation.begin(key_of(self.url + likely_variant))

    def _deserted(self) -> None:
        if not self._finishes_alone:
            self.unlist(self)
            self.body.end("every client has gone")
            self.task.cancel()

    async def _run(self) -> None:
        pipe = None
        try:
            fetched, pipe = await self._fetch()
            if fetched.whole is not None:
                await self._admit(fetched, fetched.whole)
                self._decide(fetched)
            else:
                await self._plan(fetched)
                self._decide(fetched)
                await self._pump(fetched, pipe)
        except OriginError as error:
            self._decide(error)
        except BrokenBody:
            self.parts.counters.origin_errors["closed"] += 1
        except Exception:
            log.exception("a fetch failed")
            self._decide(OriginError("closed", "the proxy failed; see its log"))
        finally:
            self.unlist(self)
            self.body.end("the origin's response was cut short")
            self._consultation.close()
            if self._claimed is not None:
                self.parts.index.release(self._claimed)
            if pipe is not None:
                pipe.close()

    def _decide(self, outcome: Fetched | OriginError) -> None:
        self.outcome = self.outcome or outcome
        if isinstance(outcome, OriginError) or outcome.not_stored is not None:
            self.unlist(self)
        self.decided.wake()

    async def _fetch(self) -> tuple[Fetched, Pipe]:
        parts, requested = self.parts, self.parts.clock()
        response, fetched = await self._ask_origin()
        now, request = parts.clock(), self.request.fields
        fresh = freshness(fetched.status, fetched.fields, requested, now, parts.defaults)
        fetched.not_stored = why_not_store(request, fetched.status, fetched.fields, fresh, now)
        if self.guards_stale and fetched.status in ERROR_STATUSES:
            fetched.not_stored = Reason.STATUS
        if fetched.not_stored is None:
            fetched.entry = new_entry(
                self.url, request, fetched.status, fetched.status_line, fetched.fields, fresh
            )
        return fetched, response.body

    async def _ask_origin(self) -> tuple[OriginResponse, Fetched]:
        if self.stale is None:
            response = await self.parts.fetch(self.request)
        else:
            entry, stored = self.stale.entry, Fields.of_head(self.stale.entry.head)
            plain = self.request.fields.without(CLIENT_CONDITIONS)
            response = await self.parts.fetch(self.request, Fields(plain + conditions_for(stored)))
            if response.status == 304 and same_representation(stored, response.fields):
                first_line = entry.head[: entry.head.index(b"\n") + 1]
                fields = freshened(stored, response.fields)
                return response, Fetched(entry.status, first_line, fields, 304, self.stale.body)
            if response.status == 304:  # It confirms something else than what we hold.
                response = await self.parts.fetch(self.request, Fields(plain))
        status, whole = response.status, response.body.whole()
        return response, Fetched(status, response.status_line, response.fields, status, whole)

    async def _plan(self, fetched: Fetched) -> None:
        """Decide early what a declared length lets us decide."""
        length = seconds(fetched.fields.values.get(b"content-length"))
        if fetched.entry is None or length is None:
            return
        fetched.entry.size = length
        fetched.not_stored = self._reserve(length)
        if fetched.not_stored is None:
            await self._claim(fetched, fetched.entry)

    async def _pump(self, fetched: Fetched, pipe: Pipe) -> None:
        body, keeping = self.body, fetched.not_stored is None
        while True:
            chunk = await pipe.read()
            size = body.size + len(chunk)
            if keeping and (reason := self._reserve(size)):
                keeping = False
                self.parts.counters.bypasses[reason] += 1
                self.unlist(self)
            last = pipe.whole() == b""
            if keeping and last:
                await self._admit(fetched, b"".join((*body.chunks, chunk)))
            if chunk:
                body.append(chunk)
            if last:
                body.end()
                return
            if not keeping:
                if not body.readers:
                    return
                await body.room()

    async def _admit(self, fetched: Fetched, body: bytes) -> None:
        entry = fetched.entry
        if entry is None:
            return
        if self._claimed is None and not fetched.declined:
            entry.size = len(body)
            await self._claim(fetched, entry)
        if self._claimed is not None and not self.doomed:
            self.parts.index.commit(entry, body)

    async def _claim(self, fetched: Fetched, entry: Entry) -> None:
        """Ask the policy for room, and note in `fetched` why there is none."""
        index, consultation = self.parts.index, self._consultation
        if entry.size > self.parts.limits.max_object_size:
            fetched.not_stored = Reason.TOO_LARGE
        elif not index.store.available:
            fetched.not_stored = Reason.STORE_UNAVAILABLE
        else:
            self._finishes_alone = True
            consultation.begin(entry.key, entry.charge)
            waits = await consultation.waits()
            if self.doomed:
                fetched.not_stored = Reason.PURGED
            elif index.claim(entry, consultation.asked or (), waits):
                self._claimed = entry
            elif index.fits(entry):
                fetched.declined = True
            else:
                fetched.not_stored = Reason.TOO_LARGE
            self._finishes_alone = self._claimed is not None

    def _reserve(self, total: int) -> Reason | None:
        if total > self.parts.limits.max_object_size:
            return Reason.TOO_LARGE
        return None if self.body.reserve(total) else Reason.BUFFERS_FULL
