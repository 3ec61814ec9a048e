"""What the proxy remembers of a stored response: everything but the body."""

from random import Random

import msgspec

from policies.keys import Key, key_of
from proxy.limits import FREE_METADATA, MAX_SMALL_BODY
from proxy.rules.compression import Original, as_received
from proxy.rules.fields import Fields
from proxy.rules.freshness import Freshness
from proxy.rules.storing import Terms
from proxy.rules.vary import Names, variant_of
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
    original: Original | None = None
    """Set if the proxy has compressed it."""
    redirected_to: int = 0
    """As in `OriginResponse`. A 304 from elsewhere is about another file."""
    uses: int = 0
    """In memory only. It ranks the variants of a URL; see `EntryTable.displaced_by`."""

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
        size = len(self.url) + len(self.variant) + len(self.head_template) + len(self.head_values)
        for name in self.tags + self.vary:
            size += len(name) + _NAME_OVERHEAD
        return size

    @property
    def is_large(self) -> bool:
        return self.size > MAX_SMALL_BODY

    def received_fields(self) -> Fields:
        """As they were before any compressing."""
        head = self.head
        return Fields.of_head(head) if self.original is None else as_received(head, self.original)

    def share_head(self) -> None:
        """To save memory. `head` stays what it was."""
        self.head_template, self.head_values = split_head(self.head)

    def as_stored(self) -> "Entry":
        """With its head whole, so that earlier releases can read it."""
        return msgspec.structs.replace(self, head_values=self.head, head_template=b"", uses=0)

    def vary_on(self, vary: Names, request: Fields) -> None:
        """Before it is stored, make it the variant for `request` on these fields."""
        self.vary, self.variant = vary, variant_of(vary, request)
        self.key = key_of(self.url + self.variant)
        self.surcharge = max(0, self.text_size - FREE_METADATA)

    def suits(self, request: Fields, traits: int) -> bool:
        return not traits & self.refused_traits and variant_of(self.vary, request) == self.variant


def stored_head(status_line: bytes, fields: Fields) -> bytes:
    return status_line + fields.block_without(_NOT_IN_HEAD.__contains__)


def new_entry(url: bytes, request: Fields, terms: Terms, head: bytes, fresh: Freshness) -> Entry:
    """Its size is 0 until the body has come."""
    variant = variant_of(terms.vary, request)
    entry = Entry(
        url,
        terms.vary,
        variant,
        key_of(url + variant),
        _stamps.getrandbits(56),
        terms.status,
        head,
        0,
        fresh,
        terms.refused_traits,
        terms.has_validator,
        0,
        terms.tags,
    )
    if (excess := entry.text_size - FREE_METADATA) > 0:
        entry.surcharge = excess
    return entry
