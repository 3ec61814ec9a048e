"""A fetch's first half: what to ask the origin, and what the rules make of its answer."""

import msgspec
from msgspec.structs import replace

from proxy.clock import Clock
from proxy.config.route import Route
from proxy.http.message import status_line
from proxy.http.pipe import Pipe
from proxy.limits import MAX_HEAD, MAX_SMALL_BODY, SLICE
from proxy.pipeline.context import Context
from proxy.pipeline.transaction import Transaction
from proxy.rules.compression import Original, as_compressed, is_compressible
from proxy.rules.cors import with_origin
from proxy.rules.fields import Fields, parse_date
from proxy.rules.names import AUTHORIZATION, CONDITIONAL, COOKIE, PERSONAL
from proxy.rules.ranges import (
    OF_A_PART,
    Part,
    is_partial,
    may_mix_codings,
    part_of,
    range_line,
    version_of,
)
from proxy.rules.reasons import Reason
from proxy.rules.redirects import as_result
from proxy.rules.reuse import ERROR_STATUSES
from proxy.rules.storing import NEVER_STORED, Terms, terms_of, why_not_store, without_set_cookie
from proxy.rules.validation import (
    CLIENT_CONDITIONS,
    conditions_for,
    freshened,
    is_another_upload,
    same_representation,
    shows_a_change,
)
from proxy.rules.vary import as_matched
from proxy.stores.entry import Entry, new_entry, stored_head
from proxy.upstream.exchange import OriginResponse
from proxy.upstream.origin import Sent

_is_length = b"content-length".__eq__


class Fetched(msgspec.Struct):
    """A response whose head has come."""

    status: int
    status_line: bytes
    fields: Fields
    whole: bytes | None
    """The body, if it is small and came with the head. Otherwise it is read from `Fetch.body`."""
    length: int | None
    part: Part | None = None
    """Set if a slice was asked for and a part came. Its head is then that of the whole object."""
    validated: bool = False
    """This is the stored response, which the origin has confirmed with a 304."""
    entry: Entry | None = None
    """Set if the response may be shared."""
    not_stored: Reason | None = None
    can_be_joined: bool = True
    """False if all of its readers would have to go at the pace of the slowest."""
    original: Original | None = None
    """Set if the proxy has compressed the body. `fields` are still those of the plain one."""
    redirected_to: int = 0

    @property
    def head(self) -> bytes:
        """For a client: the status line and the fields, without `Content-Length`."""
        if self.entry is not None and not (self.validated or b"age" in self.fields.values):
            return self.entry.head
        fields = self.fields if self.original is None else as_compressed(self.fields)
        return self.status_line + fields.block_without(_is_length)

    @property
    def date(self) -> float:
        return parse_date(self.fields.values.get(b"date")) or 0

    @property
    def speaks_for_url(self) -> bool:
        """It is neither a passing fault nor the answer to one request's conditions."""
        return self.status < 500 and self.status not in NEVER_STORED


async def ask(
    context: Context,
    transaction: Transaction,
    old: Entry | None,
    begun: Sent | OriginResponse | None,
) -> tuple[Fetched, Pipe]:
    """Validates `old`, if it is given. A confirmed response comes without its body."""
    fields, number = _fields_to_send(transaction), transaction.slice_number
    route, request, record = transaction.route, transaction.request, transaction.record

    async def get(fields: Fields, validates: bool = False) -> OriginResponse:
        is_part = number is not None
        return await context.forward(route, request, fields, record, begun, is_part, validates)

    if old is None:
        response = await get(fields)
        is_resumed = response.status == 206 and route.compress and not route.check_access
        if is_resumed and may_mix_codings(fields, response.fields, compresses=True):
            response.body.close()  # The origin cannot know that we may have sent it compressed.
            response = await get(fields := fields.without({b"range", b"if-range"}))
    else:
        stored = old.received_fields()
        conditions = conditions_for(stored)
        if route.check_access:  # A date must not confirm what the `ETag` would not.
            del conditions[1:]
        response = await get(Fields.of_lines(fields.lines + conditions), validates=True)
        if response.status == 304:
            confirmed = _confirmed(old, stored, response, transaction, context.clock.wall())
            if confirmed is not None:
                return confirmed, response.body
            response = await get(fields)
    fetched = _as_it_came(response)
    if fetched.status == 200 and b"range" in fields.values and is_partial(fetched.fields):
        fetched.status, fetched.status_line = 206, status_line(206)
    if number is not None and fetched.status == 206:
        _as_part_of_a_whole(fetched)
    return fetched, response.body


def apply_rules(
    fetched: Fetched, transaction: Transaction, old: Entry | None, requested: float, clock: Clock
) -> Reason | None:
    """Give `fetched` an entry, or say why it cannot have one."""
    route, as_sent = transaction.route, fetched.fields
    if route.drop_set_cookie:
        fetched.fields = without_set_cookie(as_sent)
    request, status, fields = transaction.request.fields, fetched.status, fetched.fields
    if status in ERROR_STATUSES and old and old.freshness.usable_until > transaction.began:
        return Reason.STATUS  # An error must not displace what can still be served.
    terms = terms_of(status, fields, route.defaults, clock.wall())
    head = stored_head(fetched.status_line, fields)
    if route.check_access and fetched.validated and old is not None:
        head = old.head  # The fields of this 304 are for this visitor alone.
    entry = entry_for(transaction.url, request, route, terms, head, requested, clock)
    if isinstance(entry, Reason):
        return entry
    if fetched.validated and old is not None:
        entry.version = old.version
        if old.body_id:  # It takes the body over, which stays where it is.
            entry.source = old.source
        entry.cookie_rules = entry.cookie_rules or old.cookie_rules
        entry.set_cookie_dropped = old.set_cookie_dropped
    elif fetched.whole is None or fetched.part is not None:
        entry.version = version_of(fields) if status == 200 else b""
    if (part := fetched.part) is not None:
        entry.whole_size = part.whole_size
        if part.whole_size > route.max_sliced_size:
            return Reason.TOO_LARGE
        if not entry.version or part != Part.slice(transaction.slice_number or 0, part.whole_size):
            return Reason.UNSLICEABLE
    entry.set_cookie_dropped |= fields is not as_sent
    entry.redirected_to = fetched.redirected_to
    if entry.redirected_to and b"authorization" in entry.vary:  # It stands for any credentials.
        entry.refused_traits |= AUTHORIZATION
    fetched.entry = entry
    return None


def entry_for(
    url: bytes,
    request: Fields,
    route: Route,
    terms: Terms,
    head: bytes,
    requested: float,
    clock: Clock,
) -> Entry | Reason:
    """The entry for a response, or why it may have none."""
    now = clock.now()
    fresh = terms.lifetime.starting(requested, now, clock.lead())
    if (traits := route.traits_of(request)) & PERSONAL:
        fresh = fresh.if_personal()
    if reason := why_not_store(request, terms, fresh, now, traits):
        return reason
    if b"origin" in request.values:
        terms = replace(terms, vary=with_origin(terms.vary, head))
    entry = new_entry(url, request, terms, head, fresh)
    entry.source, entry.rules = route.sources[0], route.rules
    entry.preserved_host = route.preserve_host
    if request.kinds & COOKIE:
        entry.cookie_rules = route.cookie_rules
    return entry


def _confirmed(
    old: Entry, stored: Fields, response: OriginResponse, transaction: Transaction, now: float
) -> Fetched | None:
    """None if the 304 confirms something else than what we hold."""
    route, update, slice_number = transaction.route, response.fields, transaction.slice_number
    if response.redirected_to != old.redirected_to or not same_representation(stored, update):
        return None
    if (is_another_upload if route.check_access else shows_a_change)(stored, update):
        return None
    updated = freshened(stored, update)
    if response.redirects:
        traits = route.traits_of(transaction.request.fields)
        updated = as_result(old.status, updated, response.redirects, traits, route.defaults, now)
    if len(updated.block) > len(stored.block) and len(updated.block) > MAX_HEAD:
        return None  # Each 304 may add fields, or a redirect's tags.
    if old.original is not None and not is_compressible(updated):
        return None
    first_line = old.head[: old.head.index(b"\n") + 1]
    part = None if slice_number is None else Part.slice(slice_number, old.whole_size)
    confirmed = Fetched(old.status, first_line, updated, None, old.size, part, True)
    confirmed.original, confirmed.redirected_to = old.original, old.redirected_to
    return confirmed


def _fields_to_send(transaction: Transaction) -> Fields:
    fields = as_matched(transaction.request.fields)
    if transaction.traits & CONDITIONAL and not (
        transaction.as_sent or transaction.route.check_access
    ):
        fields = fields.without(CLIENT_CONDITIONS)
    if (number := transaction.slice_number) is None:
        return fields
    start, stop = number * SLICE, (number + 1) * SLICE
    if start < transaction.whole_size:  # Some origins refuse a range that goes past the end.
        stop = min(stop, transaction.whole_size)
    return fields.plus(range_line(range(start, stop)))


def _as_it_came(response: OriginResponse) -> Fetched:
    whole, length = response.body.whole(), None
    if whole is not None:
        length = len(whole)
        whole = whole if length <= MAX_SMALL_BODY else None
    elif (declared := response.fields.values.get(b"content-length")) is not None:
        length = int(declared)
    fetched = Fetched(response.status, response.status_line, response.fields, whole, length)
    fetched.redirected_to = response.redirected_to
    return fetched


def _as_part_of_a_whole(fetched: Fetched) -> None:
    """Make a 200 of a 206. One that does not say plainly what it holds stays as it is."""
    part = part_of(fetched.fields)
    if part is not None and fetched.length in (None, len(part.span)):
        fetched.status, fetched.status_line = 200, status_line(200)
        fetched.fields, fetched.length = fetched.fields.without(OF_A_PART), len(part.span)
        fetched.part = None if len(part.span) == part.whole_size else part
