"""What the cache or a fetch has for a request, and the response that is cut from it."""

import msgspec

from proxy.http.message import Body, Request, Response
from proxy.pipeline.context import Context
from proxy.pipeline.fetching.fetch import Fetch
from proxy.pipeline.ranges.resuming import Resumable
from proxy.pipeline.responding import responses
from proxy.pipeline.responding.decompressing import decompressed
from proxy.pipeline.transaction import Found, Transaction
from proxy.rules.compression import Original, plain_head, takes_compressed
from proxy.rules.fields import Fields
from proxy.rules.names import CONDITIONAL
from proxy.rules.ranges import Part, wanted_range
from proxy.rules.reasons import Reason
from proxy.rules.validation import not_modified
from proxy.stores.entry import Entry

LENGTH_PATIENCE = 2.0
"""How long a range waits for the end of a body of unknown length. After that it gets all of it."""


class Answer(msgspec.Struct):
    """A whole response or a slice, before the request's conditions and range are applied."""

    result: str
    """One of `counters.RESULTS`."""
    status: int
    head: bytes
    """The status line and the fields, without `Content-Length`."""
    ours: bytes
    """The fields that the cache adds."""
    body: bytes | Body
    size: int | None
    entry: Entry | None
    """Set if it is one that may be shared."""
    part: Part | None = None
    fetch: Fetch | None = None
    """Set while the body may still be arriving."""
    not_stored: Reason | None = None
    original: Original | None = None
    """Set if the proxy has compressed it."""

    def close(self) -> None:
        if not isinstance(self.body, bytes):
            self.body.close()

    def bytes_wanted(self, transaction: Transaction) -> range:
        request, compresses = transaction.request, transaction.route.compress
        return bytes_wanted(request, self.status, self.head, self.size or 0, compresses)


def from_entry(
    result: str, transaction: Transaction, found: Found, now: float, parameters: bytes
) -> Answer:
    entry = transaction.record.entry = found.entry
    assert entry is not None
    transaction.as_sent = (
        False  # Whatever the origin was asked, the cache answers the conditions now.
    )
    ours = responses.age_line(entry, now) + responses.cache_status(parameters)
    part = (
        None
        if transaction.slice_number is None
        else Part.slice(transaction.slice_number, entry.whole_size)
    )
    answer = Answer(result, entry.status, entry.head, ours, found.take(), entry.size, entry, part)
    answer.original = entry.original
    return answer


def bytes_wanted(request: Request, status: int, head: bytes, size: int, compresses: bool) -> range:
    """Those of a body that the response to `request` will carry."""
    if request.method == b"HEAD":
        return range(0)
    fields = Fields.of_head(head)
    if not_modified(request.fields, status, fields):
        return range(0)
    wanted = wanted_range(request.fields, status, fields, size, compresses)
    return range(size) if wanted is None else wanted


async def respond(context: Context, transaction: Transaction, answer: Answer) -> Response:
    """Answers the request's conditions and range, unless the origin has."""
    try:
        if answer.original is not None and not _goes_compressed(transaction):
            await _make_plain(context, transaction, answer, answer.original)
        if answer.entry is not None and not isinstance(answer.body, bytes):
            answer.body = Resumable(
                context, transaction, answer.body, answer.entry.version, answer.size
            )
        conditional = transaction.traits & CONDITIONAL and not transaction.as_sent
        if conditional and (response := await _conditionally(transaction, answer)):
            return response
    except BaseException:
        answer.close()
        raise
    if answer.size is None:
        return Response(answer.status, answer.head + answer.ours, answer.body, sized=False)
    length = responses.length_line(answer.status, answer.size)
    return Response(answer.status, answer.head + length + answer.ours, answer.body)


def _goes_compressed(transaction: Transaction) -> bool:
    is_whole = b"range" not in transaction.request.fields.values
    return is_whole and takes_compressed(transaction.offered_codings, transaction.wants)


async def _make_plain(
    context: Context, transaction: Transaction, answer: Answer, original: Original
) -> None:
    if answer.fetch and original.size is None and b"range" in transaction.request.fields.values:
        await answer.fetch.body.until_stored(LENGTH_PATIENCE)
        answer.fetch = None  # The size that it knows is the compressed one.
    answer.head, answer.size = plain_head(answer.head), original.size
    answer.body = decompressed(answer.body, original.size, context.buffers.backlog)


async def _conditionally(transaction: Transaction, answer: Answer) -> Response | None:
    """None if the whole response is to be sent."""
    request, compresses = transaction.request, transaction.route.compress
    fields, arriving = Fields.of_head(answer.head), answer.fetch and answer.fetch.body
    if not_modified(request.fields, answer.status, fields):
        if arriving:
            await arriving.until_stored()
        answer.close()
        return Response(304, responses.not_modified_head(fields) + answer.ours)
    if request.method != b"GET" or b"range" not in request.fields.values:
        return None
    if answer.size is None and arriving:
        await arriving.until_stored(LENGTH_PATIENCE)
        answer.size = arriving.size if arriving.ended and not arriving.error else None
    size, body = answer.size or 0, answer.body
    if (span := wanted_range(request.fields, answer.status, fields, size, compresses)) is None:
        return None
    if not span:
        answer.close()
        return responses.unsatisfiable(size, answer.ours)
    head = responses.partial_head(fields, span, size) + answer.ours
    if isinstance(body, bytes):
        return Response(206, head, memoryview(body)[span.start : span.stop])
    body.narrow(span)
    return Response(206, head, body)
