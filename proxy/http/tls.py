"""TLS between a TCP transport and a protocol.

The event loop's own layer drops what it has buffered if the peer closes while reading is paused.
This one decrypts and delivers all that arrives, and pauses the TCP transport instead. A close
without `close_notify` is reported as an error.
"""

import asyncio
import contextlib
import ssl
from collections.abc import Iterable
from typing import Any, cast

from policies.errors import InputError
from proxy.http.peer import unread_bytes

_READ_SIZE = 64 * 1024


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

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._tcp = cast(asyncio.Transport, transport)
        self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        if self._we_said_close or self._peer_said_close:
            return
        self._incoming.write(data)
        pieces, error = [], None
        try:
            if not self._established:
                self._ssl.do_handshake()
                self._established = True
                self._end_handshake(None)
                self._above.connection_made(self)
            while piece := self._ssl.read(_READ_SIZE):
                pieces.append(piece)
            self._peer_said_close = True
        except ssl.SSLWantReadError:
            pass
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
        return self._peer_said_close  # If so, the protocol above has chosen to stay open.

    def connection_lost(self, exc: Exception | None) -> None:
        if not self._established:
            self._end_handshake(ssl.SSLEOFError("the connection closed during the handshake"))
            return
        if exc is not None:
            self.data_received(unread_bytes(self._tcp))
        cut = None if self._peer_said_close else ConnectionResetError("no TLS close_notify")
        self._above.connection_lost(cut)
        del self._above  # It refers back to us, and full collections are rare.

    def pause_writing(self) -> None:
        if self._established:
            self._above.pause_writing()

    def resume_writing(self) -> None:
        if self._established:
            self._above.resume_writing()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if data and not (self._we_said_close or self._tcp.is_closing()):
            self._ssl.write(data)
            self._flush()

    def writelines(self, list_of_data: Iterable[bytes | bytearray | memoryview]) -> None:
        self.write(b"".join(list_of_data))

    def write_eof(self) -> None:
        self._say_close()
        self._tcp.write_eof()

    def close(self) -> None:
        self._say_close()
        self._tcp.close()

    def abort(self) -> None:
        self._tcp.abort()

    def is_closing(self) -> bool:
        return self._tcp.is_closing()

    def pause_reading(self) -> None:
        self._tcp.pause_reading()

    def resume_reading(self) -> None:
        self._tcp.resume_reading()

    def get_write_buffer_size(self) -> int:
        return self._tcp.get_write_buffer_size()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._tcp.get_extra_info(name, default)

    def _end_handshake(self, error: OSError | None) -> None:
        if not self.handshake.done():
            self.handshake.set_result(error)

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
