"""The header in which a balancer that passes TCP on names its client (the PROXY protocol)."""

import asyncio
import ipaddress
import re
import socket

_BINARY = b"\r\n\r\n\0\r\nQUIT\n"
_BINARY_START = 16
_ADDRESS_SIZES = {1: 4, 2: 16}
"""By version 2's number for the family."""
_SHORTEST, _LONGEST_LINE, _LONGEST_BINARY = 15, 107, 4096
_LINE = re.compile(rb"PROXY (?:UNKNOWN[^\r\n]*|TCP[46] ([0-9A-Fa-f:.]+) \S+ \d+ \d+)\r\n")


async def read_client_address(link: socket.socket) -> bytes | None:
    """None if the balancer speaks for itself. Raises ValueError or OSError.

    It takes no byte beyond the header from the socket.
    """
    header = await _read_exactly(link, _SHORTEST)
    if header.startswith(_BINARY):
        header += await _read_exactly(link, _BINARY_START - _SHORTEST)
        if (size := int.from_bytes(header[-2:])) > _LONGEST_BINARY:
            raise ValueError("its PROXY header is too long")
        return _of_binary(header[12], header[13] >> 4, await _read_exactly(link, size))
    while (
        header.startswith(b"PROXY ") and not header.endswith(b"\n") and len(header) < _LONGEST_LINE
    ):
        header += await _read_exactly(link, _line_part_at_hand(link, _LONGEST_LINE - len(header)))
    if (line := _LINE.fullmatch(header)) is None:
        raise ValueError("it did not begin with a PROXY header")
    return _spelled(line[1].decode()) if line[1] else None


def _of_binary(version_and_command: int, family: int, rest: bytes) -> bytes | None:
    if version_and_command not in (0x20, 0x21):
        raise ValueError("its PROXY header has an unknown version or command")
    if version_and_command == 0x20 or (size := _ADDRESS_SIZES.get(family)) is None:
        return None
    if len(rest) < 2 * size + 4:
        raise ValueError("its PROXY header is cut short")
    return _spelled(rest[:size])


def _spelled(given: str | bytes) -> bytes:
    address = ipaddress.ip_address(given)
    return str(getattr(address, "ipv4_mapped", None) or address).encode()


def _line_part_at_hand(link: socket.socket, most: int) -> int:
    """How many bytes can be read without passing the line's end. At least one."""
    try:
        come = link.recv(most, socket.MSG_PEEK)
    except BlockingIOError:
        return 1
    return come.find(b"\n") + 1 or len(come) or 1


async def _read_exactly(link: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (piece := await asyncio.get_running_loop().sock_recv(link, size - len(data))):
            raise ConnectionResetError
        data += piece
    return data
