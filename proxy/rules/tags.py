"""The tags by which an origin lets its responses be purged together."""

from proxy.rules.fields import Fields
from proxy.rules.names import TAG_FIELDS


def split_tags(value: bytes) -> list[bytes]:
    return value.replace(b",", b" ").split()


def tags_of(response: Fields) -> tuple[bytes, ...]:
    if response.values.keys().isdisjoint(TAG_FIELDS):
        return ()
    values = (response.values.get(name, b"") for name in TAG_FIELDS)
    return tuple(dict.fromkeys(tag for value in values for tag in split_tags(value)))
