"""The slices in the table, by the object that they are parts of.

Each slice is an entry of its own, which the policy keeps or evicts by itself. All slices of one
variant of an object have the same strong validator: a newcomer displaces those that differ.
"""

from dataclasses import dataclass, field

from proxy.rules.fields import Fields
from proxy.rules.urls import object_and_slice
from proxy.rules.vary import Names, variant_of
from proxy.stores.entry import Entry


@dataclass(slots=True)
class SlicedObject:
    vary: Names
    version: bytes
    size: int
    slices: dict[int, Entry] = field(default_factory=dict)


class SliceIndex(dict[bytes, dict[bytes, SlicedObject]]):
    """By URL, and then by variant. The variants of a URL all vary on the same fields."""

    def find(self, url: bytes, request: Fields) -> SlicedObject | None:
        if (variants := self.get(url)) is None:
            return None
        return variants.get(variant_of(next(iter(variants.values())).vary, request))

    def contradicted_by(
        self, url: bytes, vary: Names, variant: bytes, version: bytes, size: int | None = None
    ) -> list[Entry]:
        """The slices that are of another version than a response for the object at `url`."""
        if (variants := self.get(url)) is None:
            return []
        if next(iter(variants.values())).vary != vary:
            return [entry for each in variants.values() for entry in each.slices.values()]
        known = variants.get(variant)
        if known is None or (known.version == version and size in (None, known.size)):
            return []
        return list(known.slices.values())

    def add(self, entry: Entry) -> None:
        url, number = object_and_slice(entry.url)
        new = SlicedObject(entry.vary, entry.version, entry.whole_size)
        self.setdefault(url, {}).setdefault(entry.variant, new).slices[number or 0] = entry

    def remove(self, entry: Entry) -> None:
        url, number = object_and_slice(entry.url)
        slices = self[url][entry.variant].slices
        del slices[number or 0]
        if not slices:
            del self[url][entry.variant]
            if not self[url]:
                del self[url]
