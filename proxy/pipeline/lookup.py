"""The pipeline's first question: what does the cache have for this request?"""

from proxy.limits import STREAM_WINDOW
from proxy.pipeline.context import Context
from proxy.pipeline.visit import SERVABLE, Cached, Found, Visit
from proxy.rules.reuse import FOR_ORIGIN, Verdict, judge, usable_on_error
from proxy.stores.entry import Entry

_STATES = {
    Verdict.FRESH: Cached.FRESH,
    Verdict.STALE_ACCEPTED: Cached.STALE_ACCEPTED,
    Verdict.REVALIDATE_BEHIND: Cached.STALE_WHILE_REVALIDATE,
    Verdict.STALE: Cached.STALE,
    Verdict.REFUSED: Cached.RELOADED,
}


async def look_up(context: Context, visit: Visit) -> Found:
    entry = context.catalog.table.find(visit.url, visit.request.fields)
    if entry is None:
        return Found(Cached.OTHER_VARIANTS if visit.vary else Cached.NOTHING)
    if visit.traits & (entry.refused_traits | FOR_ORIGIN):
        return Found(Cached.OFF_LIMITS)
    now = context.clock()
    state = _STATES[judge(entry.freshness, visit.wants, now)]
    if (
        state in SERVABLE
        or entry.has_validator
        or usable_on_error(entry.freshness, visit.wants, now)
    ):
        body = await _read_body(context, visit, entry)
        return Found(Cached.UNREADABLE) if body is None else Found(state, entry, body)
    context.catalog.drop_if_dead(entry, now)
    return Found(state, entry)


async def _read_body(context: Context, visit: Visit, entry: Entry) -> bytes | None:
    if (body := context.catalog.store.peek(entry.stamp)) is not None:
        return body
    if entry.size > STREAM_WINDOW:
        if not context.buffers.reserve(entry.size):
            return None
        visit.reserved += entry.size
    return await context.catalog.body_of(entry)
