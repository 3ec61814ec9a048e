"""A request on a short way. It stays the bytes that came, and is parsed only if that is needed."""

import msgspec

from proxy.config.route import Route
from proxy.config.router import Routed
from proxy.http.client import Client
from proxy.http.message import Request
from proxy.limits import MAX_LIST_FIELD, MAX_REQUEST_FIELDS
from proxy.pipeline.short.profiles import RouteProfile
from proxy.rules.fields import Fields, scan_fields
from proxy.rules.forwarding import end_to_end
from proxy.rules.scanner import Summarized
from proxy.rules.senders import Sender
from proxy.rules.vary import Names


class ShortRequest(msgspec.Struct, gc=False):
    data: bytes
    head: Summarized
    address: bytes
    secure: bool
    keep_alive: bool
    sender: Sender
    route: Route
    shaped: RouteProfile
    target: bytes
    """Without what the route drops."""
    url: bytes

    def fields_for(self, vary: Names) -> Fields:
        """As the route has shaped them: the summary's if they are enough for `vary`, else all."""
        shaped = self.shaped
        return self.routed().fields if shaped.variant(vary) is None else shaped.fields

    def as_sent(self, client: Client | None = None) -> Request:
        """`client` gets the interim responses."""
        method, target, version, *_ = self.head
        fields = end_to_end(all_fields(self.data, self.head))
        request = Request(method, target, fields, self.address, self.secure, version)
        if client is not None and version == "1.1":
            request.interim = client.send_interim
        return request

    def routed(self) -> Routed:
        fields, passes = self.route.shaped_fields(end_to_end(all_fields(self.data, self.head)))
        return Routed(self.sender, self.route, self.target, self.url, fields, passes)


def all_fields(data: bytes, head: Summarized) -> Fields:
    fields = scan_fields(data, head[4], MAX_LIST_FIELD, MAX_REQUEST_FIELDS)
    assert fields is not None
    return fields
