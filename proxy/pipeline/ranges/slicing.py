"""Answering a request from slices: one for a range, or one for an object that is cached in slices.

Each slice takes the same way through the cache as a whole response, in a transaction of its own.
One of them *leads*: it is judged fresh or validated as usual, and gives the response its head. The
others need only its strong validator. If one has not, the response is cut, and never mixed.
"""

from collections import OrderedDict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from msgspec.structs import replace

from proxy.catalog.slices import SlicedObject
from proxy.http.message import BrokenBody
from proxy.limits import SLICE
from proxy.pipeline.context import Context
from proxy.pipeline.fetching.unshared import if_short
from proxy.pipeline.fetching.waiting import is_far_ahead
from proxy.pipeline.ranges.sliced_body import SlicedBody
from proxy.pipeline.responding.answers import Answer, bytes_wanted
from proxy.pipeline.responding.responses import Outcome
from proxy.pipeline.transaction import Transaction, first_sharing
from proxy.rules.fields import Fields, directives
from proxy.rules.names import AUTHORIZATION, CONDITIONAL, FOR_ORIGIN, PERSONAL
from proxy.rules.ranges import asked_range, version_of
from proxy.rules.reasons import Reason
from proxy.rules.urls import slice_url
from proxy.rules.validation import CLIENT_CONDITIONS
from proxy.rules.vary import Names, variant_of, vary_names
from proxy.stores.large import BodyLost

Obtain = Callable[[Transaction], Awaitable[Answer | Outcome]]

_ABOUT_THE_OBJECT = (200, 206, 404, 410, 416)
"""Any other status, such as 429 or 503, does not say that the object has changed."""
MAX_REMEMBERED, REMEMBERED_TIME = 10_000, 60.0


class Way(Enum):
    """How an object's ranges have turned out to be best served."""

    SLICES = auto()
    SLICES_IN_DOUBT = auto()
    """Its version has changed during a response. Twice suggests servers that disagree."""
    WHOLE = auto()
    """It can be stored, but parts of it cannot be joined."""
    AS_SENT = auto()
    """It cannot be stored, so the origin gets the client's own range."""


class _Remembered(NamedTuple):
    way: Way
    until: float
    vary: Names
    variant: int
    """The hash of the one that it holds for."""


class Slicer:
    def __init__(self, context: Context, obtain: Obtain) -> None:
        self.context, self.obtain = context, obtain
        self._ways: OrderedDict[tuple[int, int], _Remembered] = OrderedDict()

    def is_for(self, transaction: Transaction) -> bool:
        """For a request that has found no whole entry."""
        # Credentials may be a signature over the request's own range, or over its having none.
        if transaction.traits & (FOR_ORIGIN | AUTHORIZATION) or b"no-store" in transaction.wants:
            return False
        fields = transaction.request.fields
        if transaction.request.method == b"GET" and asked_range(fields) is not None:
            return True
        return b"range" not in fields.values and self.known(transaction) is not None

    async def answer(self, transaction: Transaction) -> Answer | Outcome:
        if (way := self._way(transaction)) in (Way.WHOLE, Way.AS_SENT):
            return await self._without_slices(transaction, way)
        known = self.known(transaction)
        origin = self.context.origin_of(transaction.route)
        is_in_doubt = origin.has_moved(transaction.request.target)
        leading = transaction_for_slice(transaction, *_lead(transaction, known, is_in_doubt))
        if known is not None:
            leading.vary, leading.whole_size = known.vary, known.size
        lead = await self.obtain(leading)
        if not isinstance(lead, Answer):
            return lead
        if lead.part is None:
            return await self._instead_of_a_slice(transaction, lead, known)
        joined = replace(lead, size=lead.part.whole_size, fetch=None)
        if lead.entry is None:
            fits = lead.part.whole_size <= transaction.route.max_object_size
            way = Way.WHOLE if lead.not_stored is Reason.UNSLICEABLE and fits else Way.AS_SENT
            self._remember(transaction, way, vary_names(Fields.of_head(lead.head)))
            wanted, held = joined.bytes_wanted(transaction), lead.part.span
            if way is Way.WHOLE or (wanted and not (wanted[0] in held and wanted[-1] in held)):
                lead.close()
                return await self._without_slices(transaction, way)
        self.count(lead)
        joined.body = SlicedBody(lead, _OtherSlices(self, transaction, lead))
        return joined

    def known(self, transaction: Transaction) -> SlicedObject | None:
        return self.context.catalog.table.sliced.find(transaction.url, transaction.request.fields)

    def count(self, answer: Answer) -> None:
        self.context.counters.slices["hit" if answer.result in ("hit", "stale") else "miss"] += 1

    def note_change(self, transaction: Transaction, old_version: bytes) -> None:
        self.context.catalog.drop_slices(transaction.url, transaction.request.fields, old_version)
        self._remember(
            transaction, Way.SLICES_IN_DOUBT if self._way(transaction) is Way.SLICES else Way.WHOLE
        )

    async def _instead_of_a_slice(
        self, transaction: Transaction, answer: Answer, known: SlicedObject | None
    ) -> Answer | Outcome:
        """The origin has sent the whole object, an error, or a range of its own choosing."""
        if answer.status in (206, 416):
            answer.close()
            if answer.status == 206:
                self._remember(transaction, Way.AS_SENT)
            elif known is not None:  # The object has shrunk.
                self.context.catalog.drop_slices(
                    transaction.url, transaction.request.fields, known.version
                )
            return await self._without_slices(transaction, Way.AS_SENT)
        if answer.not_stored is Reason.OVERTAKEN and answer.fetch is not None:
            answer.close()  # Another fetch has this body already.
            return await self._without_slices(transaction, Way.WHOLE)
        return answer

    async def _without_slices(self, transaction: Transaction, way: Way) -> Answer | Outcome:
        if way is Way.WHOLE or asked_range(transaction.request.fields) is None:
            answer = await self.obtain(transaction)
            if not (
                isinstance(answer, Answer) and answer.size and is_far_ahead(transaction, answer)
            ):
                return answer
            answer.close()
        transaction.as_sent = True
        return await self.obtain(transaction)

    def _way(self, transaction: Transaction) -> Way:
        past = self._ways.get((hash(transaction.url), transaction.traits & PERSONAL))
        if past is None or transaction.began >= past.until:
            return Way.SLICES
        is_alike = hash(variant_of(past.vary, transaction.request.fields)) == past.variant
        return past.way if is_alike else Way.SLICES

    def _remember(self, transaction: Transaction, way: Way, vary: Names = ()) -> None:
        key = (hash(transaction.url), transaction.traits & PERSONAL)
        vary = if_short(tuple(name for name in vary if name != b"cookie"))  # `key` has its trait.
        variant = hash(variant_of(vary, transaction.request.fields))
        until = self.context.clock.now() + REMEMBERED_TIME
        self._ways[key] = _Remembered(way, until, vary, variant)
        self._ways.move_to_end(key)
        if len(self._ways) > MAX_REMEMBERED:
            self._ways.popitem(False)


@dataclass
class _OtherSlices:
    slicer: Slicer
    transaction: Transaction
    lead: Answer

    def is_cached(self, number: int) -> bool:
        return (known := self.slicer.known(self.transaction)) is not None and number in known.slices

    async def get(self, number: int, span: range) -> Answer:
        lead, transaction = self.lead.entry, transaction_for_slice(self.transaction, number, span)
        assert lead is not None
        transaction.version, transaction.whole_size = lead.version, lead.whole_size
        transaction.vary, transaction.wants = lead.vary, directives(b"")
        transaction.began = self.slicer.context.clock.now()
        transaction.record = replace(transaction.record)
        transaction.sharing = first_sharing(transaction.traits, transaction.wants)
        transaction.request.interim = None
        answer = await self.slicer.obtain(transaction)
        if not isinstance(answer, Answer):
            raise BrokenBody("the origin has failed")
        entry = answer.entry if answer.part else None
        if entry and (entry.version, entry.whole_size) == (lead.version, lead.whole_size):
            self.slicer.count(answer)
            return answer
        answer.close()
        if answer.status not in _ABOUT_THE_OBJECT:
            raise BrokenBody(f"the origin has answered {answer.status}")
        if entry is None and version_of(Fields.of_head(answer.head)) == lead.version:
            raise BodyLost("the origin has not answered with a slice")
        self.slicer.note_change(self.transaction, lead.version)
        raise BrokenBody("the object has changed at the origin")


def transaction_for_slice(transaction: Transaction, number: int, span: range) -> Transaction:
    fields = transaction.request.fields.without(CLIENT_CONDITIONS)
    return replace(
        transaction,
        request=replace(transaction.request, method=b"GET", fields=fields),
        url=slice_url(transaction.url, number),
        traits=transaction.traits & ~CONDITIONAL,
        sharing=first_sharing(transaction.traits, transaction.wants),
        slice_number=number,
        wanted_of_slice=span,
    )


def _lead(
    transaction: Transaction, known: SlicedObject | None, is_in_doubt: bool
) -> tuple[int, range]:
    """The slice that is to lead, and the bytes of it that are likely to be read.

    A missing one is preferred. If the object has changed, that then shows before the head goes out.
    """
    asked = asked_range(transaction.request.fields)
    if known is None:
        number, start = divmod((asked and asked.first) or 0, SLICE)
        return number, range(start, SLICE)
    any_number, any_slice = next(iter(known.slices.items()))
    wanted = bytes_wanted(
        transaction.request, 200, any_slice.head, known.size, transaction.route.compress
    )
    if not wanted:
        return any_number, range(1)
    numbers = range(wanted.start // SLICE, (wanted.stop - 1) // SLICE + 1)
    endless = (
        asked is not None and asked.last is None and b"only-if-cached" not in transaction.wants
    )
    # A player seldom reads such a range to its end.
    checked = numbers[:1] if endless and not is_in_doubt else numbers
    number = next((n for n in checked if n not in known.slices), numbers.start)
    start = number * SLICE
    return number, range(max(0, wanted.start - start), min(SLICE, wanted.stop - start))
