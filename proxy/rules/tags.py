"""The tags by which an origin lets its responses be purged together."""

from proxy.rules.fields import Fields
from proxy.rules.names import TAG_FIELDS


def split_tags(value: bytes) -> list[bytes]:
    return value.replace(b",", b" ").split()


def tags_of(response: Fields, more_fields: tuple[bytes, ...] = ()) -> tuple[bytes, ...]:
    names = TAG_FIELDS + more_fields
    if response.values.keys().isdisjoint(names):
        return ()
    values = (response.values.get(name, b"") for name in names)
    return tuple(dict.fromkeys(tag for value in values for tag in split_tags(value)))
