"""How a large body is laid out, on disk and in Redis alike.

It is cut into *chunks* of 1 MiB, and those into *blocks* of 32 KiB. A stored chunk is a table of 32
checksums, then its bytes. So any range can be read and verified without the rest of the body.

A block's checksum is XXH3 (64 bits, little-endian), seeded with the body's id plus the block's
offset. A block that is sound but belongs elsewhere therefore fails too.
"""

import struct

from xxhash import xxh3_64_intdigest

BLOCK = 32 * 1024
CHUNK = 2**20
_CHECKSUM_SIZE = 8
TABLE_SIZE = CHUNK // BLOCK * _CHECKSUM_SIZE


def chunk_count(size: int) -> int:
    return -(-size // CHUNK)


def checksums(data: bytes, body_id: int, offset: int) -> bytes:
    """Those of the blocks in `data`, which begins at `offset` in its body."""
    view, seed = memoryview(data), body_id + offset
    sums = [
        xxh3_64_intdigest(view[at : at + BLOCK], seed + at) for at in range(0, len(data), BLOCK)
    ]
    return struct.pack(f"<{len(sums)}Q", *sums)


def table_of(chunk: bytes, body_id: int, number: int) -> bytes:
    return checksums(chunk, body_id, number * CHUNK).ljust(TABLE_SIZE, b"\0")


def places_of(blocks: range) -> tuple[int, range, range]:
    """For whole blocks of one chunk: its number, and where it has their checksums and bytes."""
    number, start = divmod(blocks.start, CHUNK)
    first, count = start // BLOCK, -(-len(blocks) // BLOCK)
    sums = range(first * _CHECKSUM_SIZE, (first + count) * _CHECKSUM_SIZE)
    return number, sums, range(TABLE_SIZE + start, TABLE_SIZE + start + len(blocks))


def is_sound(data: bytes, sums: bytes, body_id: int, blocks: range) -> bool:
    return len(data) == len(blocks) and checksums(data, body_id, blocks.start) == sums
