"""Entries for requests that have an `Origin`.

Many servers send their CORS fields, and `Vary: Origin`, only if they are asked with an `Origin`
that they allow. So the lack of these says nothing of what another would get.
"""

from proxy.rules.vary import Names


def suits_any_origin(vary: Names, head: bytes) -> bool:
    """Whether the entry, or the choice among its variants, is right for whatever `Origin`."""
    return b"origin" in vary or b"\naccess-control-allow-origin: *\r" in head.lower()


def with_origin(vary: Names, head: bytes) -> Names:
    """What a response to a request with an `Origin` is taken to vary on."""
    return vary if suits_any_origin(vary, head) else tuple(sorted((*vary, b"origin")))
