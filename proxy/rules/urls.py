"""The URL under which a response is cached. It is part of the stored format.

It has up to five parts, with a space between them, and trailing spaces left out:

1. the target, as the origin gets it;
2. the host, if the origin gets to see it;
3. the *partition*, which keeps apart routes that must not share entries;
4. what else the origin is told: the scheme, a trusted proxy's fields, the fields and cookies that
   the route keys on, and whether the request has an `Origin`;
5. for a slice of a large object, its number.
"""

from proxy.rules.spelling import canonical_target


def url_suffix(host: bytes, partition: bytes, front: bytes) -> bytes:
    """What follows the target."""
    return b" ".join((b"", host, partition, front)).rstrip(b" ")


def marked_url(url: bytes, mark: bytes) -> bytes:
    """With more in its fourth part."""
    return b"%b%b+%b" % (url, b" " * (3 - url.count(b" ")), mark)


def marks_of(url: bytes) -> bytes:
    """What sets it apart from others of the same target, host, partition and scheme."""
    return (url + b"   ").split(b" ")[3].partition(b"+")[2]


def url_parts(url: bytes) -> list[bytes]:
    """The target, the host and the partition."""
    return (url + b"  ").split(b" ", 3)[:3]


def target_of(url: bytes) -> bytes:
    """In its canonical spelling."""
    return canonical_target(url.partition(b" ")[0])


def slice_url(url: bytes, number: int) -> bytes:
    return b"%b%b%d" % (url, b" " * (4 - url.count(b" ")), number)


def object_and_slice(url: bytes) -> tuple[bytes, int | None]:
    """The URL of the whole object, and the number if `url` is a slice's."""
    if url.count(b" ") < 4:
        return url, None
    whole, _, number = url.rpartition(b" ")
    return whole.rstrip(b" "), int(number)
