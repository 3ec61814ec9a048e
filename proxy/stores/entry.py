"""What the proxy remembers of a stored response: everything but the body."""

from random import Random

import msgspec

from policies.keys import Key
from proxy.limits import FREE_METADATA, MAX_SMALL_BODY
from proxy.rules.fields import Fields
from proxy.rules.freshness import Freshness
from proxy.rules.storing import refused_traits
from proxy.rules.tags import tags_of
from proxy.rules.urls import key_of_url
from proxy.rules.validation import has_validator
from proxy.rules.vary import Names, variant_of, vary_names
from proxy.stores.head_templates import join_head, split_head

_NOT_IN_HEAD = frozenset({b"age", b"content-length"})
_stamps = Random()
_NAME_OVERHEAD = 112
"""What Python and the indexes take for a tag or a name in `Vary`, beyond its bytes."""


class Entry(msgspec.Struct, array_like=True, gc=False):
    """Part of the stored format: add fields only at the end, with defaults."""

    url: bytes
    vary: Names
    variant: bytes
    key: Key
    stamp: int
    """Tells this response from every other that was or will be stored under `key`."""
    status: int
    head_values: bytes
    """The whole head or, if it has a `head_template`, what fills that in."""
    size: int
    freshness: Freshness
    refused_traits: int
    has_validator: bool
    surcharge: int = 0
    """What it is charged beyond its body: long fields, or what the store takes for it."""
    tags: tuple[bytes, ...] = ()
    rules: int = 0
    """A digest of the route's rules that it was last checked against."""
    cookie_rules: int = 0
    """If its request had a cookie, a digest of the rules that let that cookie through."""
    set_cookie_dropped: bool = False
    softly_purged: bool = False
    body_id: int = 0
    """Names a large body, which outlives the entry if a 304 replaces that. 0 for a small one."""
    version: bytes = b""
    """The strong validator of a large body or a slice, if it has one."""
    whole_size: int = 0
    """For a slice, the size of the object that it is part of."""
    body: bytes | None = None
    """In the memory store only, a body of one piece. A table for these would cost memory."""
    source: int = 0
    """A digest of the named origin's server and the route that it came by; see `partitions.py`."""
    preserved_host: bool | None = None
    """Whether the origin got the visitor's `Host`. None if an earlier release stored it."""
    head_template: bytes = b""
    """In memory only. Many entries share one; see `head_templates.py`."""

    @property
    def head(self) -> bytes:
        """The status line and the fields, without `Age` and `Content-Length`."""
        return join_head(self.head_template, self.head_values)

    @property
    def charge(self) -> int:
        """Its bytes, for a capacity in bytes."""
        return self.size + self.surcharge if self.surcharge else self.size

    @property
    def text_size(self) -> int:
        """The memory of those of its parts whose size clients and origins choose."""
        names = self.tags + self.vary
        parts = (self.url, self.variant, self.head_template, self.head_values, *names)
        return sum(map(len, parts)) + _NAME_OVERHEAD * len(names)

    @property
    def is_large(self) -> bool:
        return self.size > MAX_SMALL_BODY

    def share_head(self) -> None:
        """To save memory. `head` stays what it was."""
        self.head_template, self.head_values = split_head(self.head)

    def as_stored(self) -> "Entry":
        """With its head whole, so that earlier releases can read it."""
        return msgspec.structs.replace(self, head_values=self.head, head_template=b"")

    def suits(self, request: Fields, traits: int) -> bool:
        return not traits & self.refused_traits and variant_of(self.vary, request) == self.variant


def new_entry(
    url: bytes, request: Fields, status: int, status_line: bytes, fields: Fields, fresh: Freshness
) -> Entry:
    """Its size is 0 until the body has come."""
    vary = vary_names(fields)
    variant = variant_of(vary, request)
    head = status_line + fields.block_without(_NOT_IN_HEAD.__contains__)
    entry = Entry(
        url,
        vary,
        variant,
        key_of_url(url + variant),
        _stamps.getrandbits(56),
        status,
        head,
        0,
        fresh,
        refused_traits(fields, fresh),
        has_validator(fields),
        tags=tags_of(fields),
    )
    entry.surcharge = max(0, entry.text_size - FREE_METADATA)
    return entry
