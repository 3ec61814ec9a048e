"""The cached entries, with an index for each way in which they are looked for.

It decides nothing. No operation but a listing takes time in proportion to the number of entries.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from operator import attrgetter

from sortedcontainers import SortedList

from policies.keys import Key
from policies.tables.sharded import Sharded
from proxy.catalog.purges import Purge
from proxy.catalog.slices import SliceIndex
from proxy.limits import MAX_VARIANTS
from proxy.rules.fields import Fields
from proxy.rules.freshness import Freshness
from proxy.rules.spelling import canonical_target
from proxy.rules.urls import object_and_slice
from proxy.rules.vary import Names, selects, variant_of
from proxy.stores.entry import Entry

_KEY_BITS = 64
ENTRY_OVERHEAD = 1000
"""About the memory of an entry without its text: its objects, here and in a Python policy."""


class EntryTable:
    def __init__(self, kept_until: Callable[[Entry], float]) -> None:
        """`kept_until` says when the store drops a body by itself."""
        self.entries = Sharded[Key, Entry]()
        self.sliced = SliceIndex()
        self.body_bytes = self.metadata_bytes = 0
        self._kept_until = kept_until
        self._by_url = Sharded[bytes, Entry | tuple[Entry, ...]]()
        self.at = self._by_url.get
        """A URL's one entry, without a tuple's memory; or its several variants, oldest first."""
        self._names: SortedList[bytes] = SortedList()  # One for each URL; see `_name`.
        self._deaths: SortedList[int] = SortedList()  # See `_death`.
        self._tags: SortedList[int] = SortedList()  # A tag's hash, with a key in the low bits.

    def find(self, url: bytes, request: Fields) -> Entry | None:
        if variants := self.of_url(url):
            wanted = variant_of(variants[0].vary, request)
            for entry in variants:
                if entry.variant == wanted:
                    return entry
        return None

    def of_url(self, url: bytes) -> list[Entry]:
        found = self._by_url.get(url) or ()
        return [found] if isinstance(found, Entry) else list(found)

    def vary_names(self, url: bytes) -> Names:
        variants = self.of_url(url)
        return variants[0].vary if variants else ()

    def variants_of_object(self, url: bytes) -> list[Entry]:
        """The whole entries of the object at `url`, and a slice of each variant that has some."""
        url = object_and_slice(url)[0]
        sliced = islice(self.sliced.get(url, {}).values(), MAX_VARIANTS)
        return self.of_url(url) + [next(iter(each.slices.values())) for each in sliced]

    def holds(self, key: Key, stamp: int) -> bool:
        entry = self.entries.get(key)
        return entry is not None and entry.stamp == stamp

    def displaced_by(self, entry: Entry) -> list[Entry]:
        """A URL's variants all vary on the same fields. Of too many, the least used one goes."""
        siblings = self.of_url(entry.url)
        if siblings and (siblings[0].vary != entry.vary or not entry.vary):
            return siblings
        return [min(siblings, key=attrgetter("uses"))] if len(siblings) >= MAX_VARIANTS else []

    def outdated_by(self, entry: Entry) -> list[Entry]:
        """A whole object replaces its slices, and a slice whatever is of another version."""
        if not entry.whole_size:
            return self.sliced.contradicted_by(entry.url, entry.vary, entry.variant, b"")
        url, version, size = object_and_slice(entry.url)[0], entry.version, entry.whole_size
        alike = (e for e in self.of_url(url) if e.vary != entry.vary or e.variant == entry.variant)
        wholes = [each for each in alike if (each.version, each.size) != (version, size)]
        return wholes + self.sliced.contradicted_by(url, entry.vary, entry.variant, version, size)

    def withdrawn_by(self, url: bytes, request: Fields, vary: Names) -> list[Entry]:
        """The pages and slices that a 404 is about. No page exists in one coding alone."""
        objects = self.sliced.get(url, {}).values()
        entries = self.of_url(url) + [entry for each in objects for entry in each.slices.values()]
        about: dict[tuple[Names, bytes], bool] = {}
        for kind in {(entry.vary, entry.variant) for entry in entries}:
            names = tuple(set(vary).intersection(kind[0]) - {b"accept-encoding"})
            about[kind] = selects(request, names, kind[1])
        return [e for e in entries if e.status < 400 and about[e.vary, e.variant]]

    def covered_by(self, purge: Purge, step: int) -> Iterator[list[Entry]]:
        """Each list comes from looking at up to `step` URLs. The table may change between two."""
        return self._with_tag(purge, step) if purge.tag else self._named(purge, step)

    def a_dead_one(self, now: float) -> Entry | None:
        """An entry that can be neither served nor validated any more."""
        if self._deaths and (first := self._deaths[0]) >> _KEY_BITS <= now * 1000:
            return self.entries[first % 2**_KEY_BITS]
        return None

    def link(self, entry: Entry) -> None:
        entry.share_head()
        self.entries[entry.key] = entry
        self.body_bytes += entry.size
        name = _name(entry.url)
        self.metadata_bytes += _memory(entry, name)
        if entry.whole_size:
            self.sliced.add(entry)
        if siblings := self.of_url(entry.url):
            self._by_url[entry.url] = (*siblings, entry)
        else:
            self._by_url[entry.url] = entry
            self._names.add(name)
        for tag in entry.tags:
            self._tags.add(_tagged(tag, entry))
        if (death := self._death(entry)) is not None:
            self._deaths.add(death)

    def retime(self, entry: Entry, freshness: Freshness) -> None:
        if (death := self._death(entry)) is not None:
            self._deaths.remove(death)
        entry.freshness = freshness
        if (death := self._death(entry)) is not None:
            self._deaths.add(death)

    def unlink(self, entry: Entry) -> None:
        del self.entries[entry.key]
        self.body_bytes -= entry.size
        name = _name(entry.url)
        self.metadata_bytes -= _memory(entry, name)
        if entry.whole_size:
            self.sliced.remove(entry)
        if isinstance(variants := self._by_url.pop(entry.url), tuple):
            others = tuple(each for each in variants if each.key != entry.key)
            self._by_url[entry.url] = others if len(others) > 1 else others[0]
        else:
            self._names.remove(name)
        for tag in entry.tags:
            self._tags.remove(_tagged(tag, entry))
        if (death := self._death(entry)) is not None:
            self._deaths.remove(death)

    def _named(self, purge: Purge, most: int) -> Iterator[list[Entry]]:
        start, end = purge.target, purge.target + (b"\x7f" if purge.is_prefix else b"!")
        while True:
            names = list(islice(self._names.irange(start, end, (True, False)), most))
            urls = filter(purge.covers_host, (name.rpartition(b"\n")[2] for name in names))
            yield [entry for url in urls for entry in self.of_url(url)]
            if len(names) < most:
                return
            start = names[-1] + b"\0"

    def _with_tag(self, purge: Purge, most: int) -> Iterator[list[Entry]]:
        start = hash(purge.tag) << _KEY_BITS
        end = start + 2**_KEY_BITS
        while True:
            found = list(islice(self._tags.irange(start, end, (True, False)), most))
            yield list(filter(purge.covers, (self.entries[n % 2**_KEY_BITS] for n in found)))
            if len(found) < most:
                return
            start = found[-1] + 1

    def _death(self, entry: Entry) -> int | None:
        """The millisecond from which it is of no use, with its key in the low bits."""
        end = self._kept_until(entry)
        if not entry.has_validator:
            end = min(end, entry.freshness.usable_until)
        return None if end == math.inf else math.ceil(end * 1000) << _KEY_BITS | entry.key


def _memory(entry: Entry, name: bytes) -> int:
    own_name = 0 if name is entry.url else len(name)
    return ENTRY_OVERHEAD + entry.text_size + len(entry.version) + own_name


def _tagged(tag: bytes, entry: Entry) -> int:
    return hash(tag) << _KEY_BITS | entry.key


def _name(url: bytes) -> bytes:
    """The canonical target, then nothing or a space and more, ending in the URL.

    Sorted by name, the URLs that a purge covers are neighbours. Most URLs are their own name.
    """
    target = url.partition(b" ")[0]
    canonical = canonical_target(target)
    return url if canonical == target else b"%b \n%b" % (canonical, url)
