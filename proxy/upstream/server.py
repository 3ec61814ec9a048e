"""One server of an origin, and the pool of connections to it.

A general HTTP client keeps cookies, decodes bodies, follows redirects, re-quotes targets and adds
fields. This one sends what it is given, and no target can choose the host.
"""

import asyncio
import contextlib
import re
import ssl
import time
from collections import deque

from proxy.backlog import Backlog
from proxy.http.message import Request
from proxy.http.reads import SizedReads, read_buffer
from proxy.http.tls import Tls
from proxy.rules.forwarding import SAFE_METHODS
from proxy.rules.sites import Site
from proxy.rules.spelling import host_name
from proxy.upstream.dialing import Dialer
from proxy.upstream.early import EarlyRequest
from proxy.upstream.errors import Failures, OriginError
from proxy.upstream.exchange import OriginConnection, OriginResponse
from proxy.upstream.health import Health
from proxy.upstream.settings import Outgoing

MAX_IDLE_CONNECTIONS = 256
MAX_IDLE_TIME = 30.0
_NAME = re.compile(r"[\w-]{1,63}(?:\.[\w-]{1,63})*", re.ASCII)
SMALL_UPLOAD = 16 * 1024
UNREPEATABLE_IDLE_TIME = 0.5
"""A request that cannot be sent twice avoids connections that the origin may be about to close."""


class OriginServer:
    def __init__(self, url: str, failures: Failures, backlog: Backlog) -> None:
        self.name = url
        self.site = Site.of_url(url)
        self.health = Health(url)
        self.tls: ssl.SSLContext | None = None
        self.server_name: str | None = None
        self._unproven_names: set[str] = set()
        """Routes' hosts that its certificate lacks. Its address is verified in their place."""
        self.waiting = 0
        """Requests whose heads it has yet to answer."""
        self.idle: deque[tuple[float, OriginConnection]] = deque()
        self.max_idle = MAX_IDLE_CONNECTIONS
        self._dialer = Dialer(url)
        self._failures = failures
        self.backlog, self._read_buffer = backlog, read_buffer()
        self.closed = False

    async def send(self, outgoing: Outgoing, early: EarlyRequest | None = None) -> OriginResponse:
        """Returns when the response's head has come. Raises OriginError."""
        request, timeouts, repeatable = outgoing.request, outgoing.timeouts, outgoing.repeatable
        head, chunked = self._head_of(outgoing)
        self.waiting += 1
        try:
            try:
                if early is not None:
                    return await early.response()
                patience = MAX_IDLE_TIME if repeatable else UNREPEATABLE_IDLE_TIME
                if self.has_idle(outgoing.fixed_host, patience):
                    return await self.idle.pop()[1].exchange(request, head, chunked, timeouts)
            except OriginError as error:
                if not (repeatable and error.unanswered):
                    raise
            connection = await self._connect_for(outgoing.fixed_host, timeouts.connect)
            return await connection.exchange(request, head, chunked, timeouts)
        finally:
            self.waiting -= 1

    def use_tls(self, context: ssl.SSLContext | None, server_name: str | None) -> None:
        """It does nothing unless this is an https server."""
        if self.site.scheme == b"https":
            self.tls, self.server_name = context, server_name
            self._unproven_names.clear()
            while self.idle:  # They were verified by the old CAs.
                self.close_one_idle()

    def body_failed(self, request: Request, error: OriginError) -> None:
        self._failures.record(self.name, request, error)
        self.health.failed(str(error))

    def release(self, connection: OriginConnection) -> None:
        self.idle.append((time.monotonic(), connection))
        if self.closed or len(self.idle) > self.max_idle:
            self.close_one_idle()

    def close_one_idle(self) -> None:
        self.idle.popleft()[1].transport.close()

    def close(self) -> None:
        """Exchanges under way go on to their end."""
        self.closed = True
        while self.idle:
            self.close_one_idle()

    def _head_of(self, outgoing: Outgoing) -> tuple[bytes, bool]:
        """The request's head, and whether its body is to be sent in chunks."""
        request = outgoing.request
        block, chunked = outgoing.block, False
        if request.websocket:
            block += b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
        elif request.body is not None:
            length = request.fields.values.get(b"content-length")
            if chunked := length is None:
                block += b"Transfer-Encoding: chunked\r\n"
            # So an origin that leaves the body unread does not take it for another request. One
            # that closes amid a large upload, though, resets the connection and cuts its answer.
            if request.method in SAFE_METHODS or (length and int(length) <= SMALL_UPLOAD):
                block += b"Connection: close\r\n"
        return self.head(request.method, request.target, outgoing.host, block), chunked

    def head(self, method: bytes, target: bytes, host: bytes, block: bytes) -> bytes:
        site = self.site
        target = target if target == b"*" else site.base_path + target
        return b"%b %b HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (
            method,
            target,
            host or site.authority,
            block,
        )

    def has_idle(self, fixed_host: bytes, max_idle_time: float = MAX_IDLE_TIME) -> bool:
        """If so, the last of `idle` can be used. Those that cannot ever be are closed."""
        while self.idle:
            if self.tls is not None and not self._bring_forward(self._tls_name(fixed_host)):
                return False
            since, connection = self.idle[-1]
            if (
                time.monotonic() - since < max_idle_time
                and not connection.transport.is_closing()
                and self._dialer.still_has(connection.address)
            ):
                return True
            self.idle.pop()[1].transport.close()
        return False

    def _bring_forward(self, tls_name: str) -> bool:
        """Make the latest idle connection that was opened under this name the last."""
        for place, found in enumerate(reversed(self.idle), 1):
            if found[1].tls_name == tls_name:
                del self.idle[-place]
                self.idle.append(found)
                return True
        return False

    def _tls_name(self, fixed_host: bytes) -> str:
        if self.server_name or self._dialer.has_name or not fixed_host:
            return self.server_name or self._dialer.host
        name = host_name(fixed_host).decode(errors="replace")
        is_usable = name not in self._unproven_names and _NAME.fullmatch(name)
        return name if is_usable else self._dialer.host

    async def _connect_for(self, fixed_host: bytes, timeout: float) -> OriginConnection:
        name = self._tls_name(fixed_host)
        try:
            return await self._connect(name, timeout)
        except _WrongName:
            if self.server_name or name == self._dialer.host:
                raise
            with contextlib.suppress(_WrongName):  # Earlier releases verified the address.
                connection = await self._connect(self._dialer.host, timeout)
                self._unproven_names.add(name)
                return connection
            raise

    async def _connect(self, tls_name: str, timeout: float) -> OriginConnection:
        connection, tcp = OriginConnection(self), None
        connection.tls_name = tls_name
        tls = Tls(connection, self.tls, tls_name) if self.tls else None
        reads = SizedReads(tls or connection, self._read_buffer, self.backlog)
        try:
            async with asyncio.timeout(timeout):
                tcp, connection.address = await self._dialer.dial(lambda: reads)
                if tls is not None and (failure := await tls.handshake) is not None:
                    raise failure
                tcp = None
        except TimeoutError:
            text = "connecting to the origin took too long"
            raise OriginError("timeout", text, unsent=True) from None
        except ssl.SSLError as error:
            cause, code = _tls_failure(error), getattr(error, "verify_code", None)
            kind = _WrongName if code in _NAME_MISMATCHES else OriginError
            raise kind("tls", f"TLS with the origin failed: {cause}", unsent=True) from None
        except OSError as error:
            raise OriginError("unreachable", "the origin cannot be reached", unsent=True) from error
        finally:
            if tcp is not None:
                tcp.abort()
        return connection


class _WrongName(OriginError):
    """The server's certificate is not for the name that was asked for."""


_NAME_MISMATCHES = (62, 64)
_STRICT_CHECKS = range(80, 95)
"""Both are OpenSSL's codes, from x509_vfy.h. Only its strict verification gives the latter."""


def _tls_failure(error: ssl.SSLError) -> str:
    cause = str(getattr(error, "verify_message", None) or getattr(error, "reason", error))
    if getattr(error, "verify_code", None) in _STRICT_CHECKS:
        cause += (
            ". Since 3.13, Python refuses certificates that lack the extensions of RFC 5280, as "
            "plain self-signed ones often do. Make the authority's anew with openssl req -addext "
            "keyUsage=critical,keyCertSign, and the server's with an authorityKeyIdentifier"
        )
    return cause
