"""TLS between a TCP transport and a protocol.

The event loop's own layer drops what it has buffered if the peer closes while reading is paused.
This one decrypts and delivers all that arrives, and pauses the TCP transport instead. A close
without `close_notify` is reported as an error.

OpenSSL's memory buffers never shrink, so they are given one record at a time. What is written waits
as plain text, which other connections may share, until the socket has room for it.
"""

import asyncio
import contextlib
import ssl
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, cast

from policies.errors import InputError
from proxy.http.peer import unread_bytes

_RECORD = 16 * 1024
_RECORDS_A_WRITE = 5
"""They exceed the TCP transport's own buffer, so it sends them at once."""

_Data = bytes | bytearray | memoryview


class Tls(asyncio.Protocol, asyncio.Transport):
    """It is the TCP transport's protocol, and the transport of the protocol above it."""

    def __init__(
        self, above: asyncio.Protocol, context: ssl.SSLContext, server: str | None
    ) -> None:
        """`server` is the name to verify, or None to be the server."""
        super().__init__()
        self.handshake: asyncio.Future[OSError | None] = asyncio.get_running_loop().create_future()
        """Resolves to None once `above` is connected, or else to the error."""
        self._above = above
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._ssl = context.wrap_bio(self._incoming, self._outgoing, server is None, server)
        self._tcp: asyncio.Transport
        self._established = self._peer_said_close = self._we_said_close = False
        self._connected = self._closing = self._tcp_is_full = self._above_is_paused = False
        self._unsent: deque[_Data] = deque()
        self._unsent_size = 0
        self._when_sent: Callable[[], None] | None = None
        """Closes the TCP transport, or its sending side."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._tcp = cast(asyncio.Transport, transport)
        self._connected = True
        if self._closing:
            self._tcp.abort()
        self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        if self._peer_said_close or self._closing:
            return
        if self._we_said_close:  # The protocol above discards these, and only notes that they come.
            self._above.data_received(data)
            return
        pieces: list[bytes] = []
        error = None
        try:
            for start in range(0, len(data) or 1, _RECORD):
                if not self._peer_said_close:
                    self._decrypt(data[start : start + _RECORD], pieces)
        except ssl.SSLError as failure:
            error = failure
        self._flush()
        if pieces:
            self._above.data_received(b"".join(pieces))
        if error is not None:
            self._end_handshake(error)
            self._tcp.close()
        elif self._peer_said_close and not self._above.eof_received():
            self.close()

    def eof_received(self) -> bool:
        if self._unsent and not self._peer_said_close:
            self._we_said_close = True  # What was written still goes out, but may not be all.
            self.close()
            return True
        return self._peer_said_close  # If so, the protocol above has chosen to stay open.

    def connection_lost(self, exc: Exception | None) -> None:
        if not self._established:
            self._end_handshake(ssl.SSLEOFError("the connection closed during the handshake"))
            return
        if exc is not None:
            self.data_received(unread_bytes(self._tcp))
        cut = None if self._peer_said_close else ConnectionResetError("no TLS close_notify")
        self._unsent.clear()
        self._above.connection_lost(cut)
        del self._above  # It refers back to us, and full collections are rare.

    def pause_writing(self) -> None:
        self._tcp_is_full = True
        if self._established and not self._above_is_paused:
            self._above_is_paused = True
            self._above.pause_writing()

    def resume_writing(self) -> None:
        self._tcp_is_full = False
        self._encrypt()
        if self._above_is_paused and not self._tcp_is_full:
            self._above_is_paused = False
            self._above.resume_writing()

    def write(self, data: _Data) -> None:
        if 0 < len(data) <= _RECORD and not (self._unsent or self._when_sent or self.is_closing()):
            self._ssl.write(data)
            self._tcp.write(self._outgoing.read())
        else:
            self.writelines((data,))

    def writelines(self, list_of_data: Iterable[_Data]) -> None:
        if not (self._when_sent or self.is_closing()):
            for data in filter(None, list_of_data):
                self._unsent.append(data)
                self._unsent_size += len(data)
            self._encrypt()

    def write_eof(self) -> None:
        self._when_sent = self._tcp.write_eof
        self._encrypt()

    def close(self) -> None:
        self._closing, self._when_sent = True, self._tcp.close
        self._encrypt()

    def abort(self) -> None:
        """It may come before the TCP connection is handed to us."""
        self._closing = True
        if self._connected:
            self._tcp.abort()

    def is_closing(self) -> bool:
        return self._closing or self._tcp.is_closing()

    def pause_reading(self) -> None:
        self._tcp.pause_reading()

    def resume_reading(self) -> None:
        self._tcp.resume_reading()

    def get_write_buffer_size(self) -> int:
        return self._unsent_size + self._tcp.get_write_buffer_size()

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        self._tcp.set_write_buffer_limits(high, low)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._tcp.get_extra_info(name, default)

    def _end_handshake(self, error: OSError | None) -> None:
        if not self.handshake.done():
            self.handshake.set_result(error)

    def _decrypt(self, data: bytes, pieces: list[bytes]) -> None:
        """Appends to `pieces`. Raises SSLError."""
        self._incoming.write(data)
        try:
            if not self._established:
                self._ssl.do_handshake()
                self._established = True
                self._end_handshake(None)
                self._above.connection_made(self)
            while piece := self._ssl.read(_RECORD):
                pieces.append(piece)
                if not (self._incoming.pending or self._ssl.pending()):
                    return  # Another read would only raise, which takes long.
            self._peer_said_close = True
        except ssl.SSLWantReadError:
            pass

    def _encrypt(self) -> None:
        while self._unsent and not (self._tcp_is_full or self._tcp.is_closing()):
            records: list[bytes] = []
            while self._unsent and len(records) < _RECORDS_A_WRITE:
                self._ssl.write(self._next_record())
                records.append(self._outgoing.read())
            self._tcp.writelines(records)
        if self._when_sent is not None and not (self._unsent or self._tcp.is_closing()):
            self._say_close()
            self._when_sent()

    def _next_record(self) -> bytes:
        parts, room = [], _RECORD
        while room and self._unsent:
            if len(part := self._unsent.popleft()) > room:
                self._unsent.appendleft(memoryview(part)[room:])
                part = memoryview(part)[:room]
            parts.append(part)
            room -= len(part)
        self._unsent_size -= _RECORD - room
        return b"".join(parts)

    def _say_close(self) -> None:
        if not self._we_said_close:
            self._we_said_close = True
            with contextlib.suppress(ssl.SSLError):  # It would wait for the peer's reply.
                self._ssl.unwrap()
            self._flush()

    def _flush(self) -> None:
        if self._outgoing.pending and not self._tcp.is_closing():
            self._tcp.write(self._outgoing.read())


def server_context(certificate: str, key: str | None) -> ssl.SSLContext:
    """Raises InputError."""

    def refuse_password() -> str:
        raise InputError(f"the key in {key or certificate} is encrypted; give one that is not")

    for path in filter(None, (certificate, key)):
        try:
            open(path, "rb").close()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(certificate, key, refuse_password)
    except ssl.SSLError as error:
        if error.reason == "KEY_VALUES_MISMATCH":
            raise InputError(f"the key in {key} is not that of {certificate}") from None
        files = f"{certificate} and {key}" if key else f"{certificate}, with no --tls-key,"
        raise InputError(f"{files} must hold a certificate and its key, in PEM format") from None
    return context
