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
from proxy.rules.fields import Line, render
from proxy.rules.forwarding import SAFE_METHODS
from proxy.upstream.exchange import OriginConnection, OriginError, OriginResponse

MAX_IDLE_CONNECTIONS = 256
MAX_IDLE_TIME = 30.0
UNREPEATABLE_IDLE_TIME = 0.5
"""A request that cannot be sent twice avoids connections that the origin may be about to close."""


class Origin:
    def __init__(self, url: SplitResult, timeout: float, ca_file: str | None = None) -> None:
        secure = url.scheme == "https"
        self._address = (url.hostname or "", url.port or (443 if secure else 80))
        self._tls = ssl.create_default_context(cafile=ca_file) if secure else None
        self._base_path = url.path.rstrip("/").encode()
        self._timeout = timeout
        self._idle: deque[tuple[float, OriginConnection]] = deque()

    async def fetch(self, request: Request, lines: list[Line]) -> OriginResponse:
        """Returns when the response's head has come. Raises OriginError."""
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
                return await connection.exchange(request, head, chunked)
            except OriginError as error:
                if not (repeatable and error.unanswered):
                    raise
        return await (await self._connect()).exchange(request, head, chunked)

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[1].transport.close()

    def _take_idle(self, max_idle_time: float) -> OriginConnection | None:
        while self._idle:
            since, connection = self._idle.pop()
            if time.monotonic() - since < max_idle_time and not connection.transport.is_closing():
                return connection
            connection.transport.close()
        return None

    def _release(self, connection: OriginConnection) -> None:
        self._idle.append((time.monotonic(), connection))
        if len(self._idle) > MAX_IDLE_CONNECTIONS:
            self._idle.popleft()[1].transport.close()

    async def _connect(self) -> OriginConnection:
        try:
            async with asyncio.timeout(self._timeout):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: OriginConnection(self._timeout, self._release),
                    *self._address,
                    ssl=self._tls,
                )
        except TimeoutError:
            raise OriginError("timeout", "connecting to the origin took too long") from None
        except ssl.SSLError as error:
            cause = getattr(error, "verify_message", None) or error.reason
            raise OriginError("tls", f"TLS with the origin failed: {cause}") from None
        except OSError:
            raise OriginError("unreachable", "the origin cannot be reached") from None
        return connection
