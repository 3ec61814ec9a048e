"""The origin: a pool of connections to one fixed host.

A general HTTP client keeps cookies, decodes bodies, follows redirects, re-quotes targets and adds
fields. This one sends what it is given, and no target can choose the host.
"""

import asyncio
import ssl
import time
from collections import deque
from urllib.parse import SplitResult

from proxy.http.message import Request
from proxy.http.tls import Tls
from proxy.rules.fields import Line, render
from proxy.rules.forwarding import SAFE_METHODS
from proxy.upstream.errors import Failures, OriginError
from proxy.upstream.exchange import OriginConnection, OriginResponse

MAX_IDLE_CONNECTIONS = 256
MAX_IDLE_TIME = 30.0
UNREPEATABLE_IDLE_TIME = 0.5
"""A request that cannot be sent twice avoids connections that the origin may be about to close."""


class Origin:
    def __init__(self, url: SplitResult, failures: Failures, ca_file: str | None = None) -> None:
        secure = url.scheme == "https"
        self.requests = 0
        self._name = f"{url.scheme}://{url.netloc}"
        self._address = (url.hostname or "", url.port or (443 if secure else 80))
        self._tls = ssl.create_default_context(cafile=ca_file) if secure else None
        self._base_path = url.path.rstrip("/").encode()
        self._failures = failures
        self._idle: deque[tuple[float, OriginConnection]] = deque()

    async def fetch(self, request: Request, lines: list[Line], timeout: float) -> OriginResponse:
        """Returns when the response's head has come. Raises OriginError."""
        self.requests += 1
        try:
            response = await self._send(request, lines, timeout)
        except OriginError as error:
            self._failures.record(self._name, request, error)
            raise
        if response.status >= 500:
            self._failures.record_status(self._name, request, response.status)
        return response

    def body_failed(self, request: Request, error: OriginError) -> None:
        self._failures.record(self._name, request, error)

    def release(self, connection: OriginConnection) -> None:
        self._idle.append((time.monotonic(), connection))
        if len(self._idle) > MAX_IDLE_CONNECTIONS:
            self._idle.popleft()[1].transport.close()

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[1].transport.close()

    async def _send(self, request: Request, lines: list[Line], timeout: float) -> OriginResponse:
        chunked = False
        if request.websocket:
            lines = [*lines, (b"Connection", b"Upgrade"), (b"Upgrade", b"websocket")]
        elif request.body is not None and b"content-length" not in request.fields.values:
            chunked, lines = True, [*lines, (b"Transfer-Encoding", b"chunked")]
        target = request.target if request.target == b"*" else self._base_path + request.target
        head = b"%b %b HTTP/1.1\r\n%b\r\n" % (request.method, target, render(lines))
        repeatable = request.method in SAFE_METHODS and request.body is None
        connection = self._take_idle(MAX_IDLE_TIME if repeatable else UNREPEATABLE_IDLE_TIME)
        if connection is not None:
            try:
                return await connection.exchange(request, head, chunked, timeout)
            except OriginError as error:
                if not (repeatable and error.unanswered):
                    raise
        return await (await self._connect(timeout)).exchange(request, head, chunked, timeout)

    def _take_idle(self, max_idle_time: float) -> OriginConnection | None:
        while self._idle:
            since, connection = self._idle.pop()
            if time.monotonic() - since < max_idle_time and not connection.transport.is_closing():
                return connection
            connection.transport.close()
        return None

    async def _connect(self, timeout: float) -> OriginConnection:
        connection = OriginConnection(self)
        tls = Tls(connection, self._tls, self._address[0]) if self._tls else None
        loop, tcp = asyncio.get_running_loop(), None
        try:
            async with asyncio.timeout(timeout):
                tcp, _ = await loop.create_connection(lambda: tls or connection, *self._address)
                if tls is not None and (failure := await tls.handshake) is not None:
                    raise failure
                tcp = None
        except TimeoutError:
            raise OriginError("timeout", "connecting to the origin took too long") from None
        except ssl.SSLError as error:
            cause = getattr(error, "verify_message", None) or getattr(error, "reason", error)
            raise OriginError("tls", f"TLS with the origin failed: {cause}") from None
        except OSError as error:
            raise OriginError("unreachable", "the origin cannot be reached") from error
        finally:
            if tcp is not None:
                tcp.abort()
        return connection
