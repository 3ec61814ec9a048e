"""The last step for every response but a fast hit: the route's fields, the counts and the log."""

from functools import partial
from time import perf_counter

from proxy.config.router import Routed
from proxy.http.message import Request, Response
from proxy.pipeline.context import Context
from proxy.pipeline.passing import reason_to_pass
from proxy.pipeline.responding.responses import Outcome
from proxy.reporting.record import RequestRecord
from proxy.rules.reasons import Reason
from proxy.rules.redirects import REDIRECT_STATUSES


def conclude(
    context: Context, sent: Request, routed: Routed, record: RequestRecord, outcome: Outcome
) -> Response:
    """`sent` is the request as it came."""
    result, response = outcome
    route = routed.route
    if response.status in REDIRECT_STATUSES and not (routed.passes or reason_to_pass(sent)):
        response.head = route.redirecting_head(response.head, sent.target, routed.sender.host)
    if route.response_edits.lines:
        response.head = route.edited_head(response.status, response.head)
    count(context, routed.target, record, result)
    if context.access_log.path is not None:
        response.sent = partial(context.access_log.add, sent, record, response.status)
    return response


def count(context: Context, target: bytes, record: RequestRecord, result: str) -> None:
    """`target` is without what the route drops."""
    record.result = result
    context.counters.answered(result, perf_counter() - record.began)
    if result in ("hit", "stale"):
        record.cause = None
    else:
        record.cause = "error" if result == "error" else record.cause or Reason.METHOD
        context.counters.miss_causes[record.cause] += 1
        if record.origin_seconds is not None:
            context.costs.add(target, record)
