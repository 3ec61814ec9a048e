"""What became of one request. The pipeline fills it in on the way."""

import msgspec

from proxy.rules.fields import Fields
from proxy.rules.senders import Sender
from proxy.stores.entry import Entry


class RequestRecord(msgspec.Struct, gc=False):
    sender: Sender
    route: str
    began: float
    """By `time.perf_counter`."""
    fields: Fields
    """Those that its route has let through."""
    result: str = "hit"
    cause: str | None = None
    """Why the cache could not answer: one of `counters.MISS_CAUSES`."""
    entry: Entry | None = None
    """The response, if it is one that could be stored."""
    cache_control: bytes | None = None
    """Of a response that could not be stored."""
    origin_seconds: float | None = None
    """Until the origin's head, if this request was the one to ask."""
