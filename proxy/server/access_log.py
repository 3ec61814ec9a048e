"""The access log, in combined format. Writing it never delays a request."""

import asyncio
import logging
import re
import sys
import time
from functools import lru_cache

from policies.errors import InputError
from proxy.http.message import Request

log = logging.getLogger(__name__)

FLUSH_INTERVAL = 0.1
MAX_PENDING_BYTES = 16 * 2**20

_UNSAFE = re.compile(rb'[^\x20-\x7e]|["\\]')


class AccessLog:
    """The file is opened for each batch, so it can be rotated without a signal."""

    def __init__(self, path: str) -> None:
        self.dropped = 0
        self._path = path
        self._pending: list[bytes] = []
        self._pending_bytes = 0
        self._closing = False
        try:
            self._write(b"")
        except OSError as error:
            raise InputError(f"cannot write --access-log {path}: {error.strerror}") from error

    def start(self) -> None:
        self._writer = asyncio.create_task(self._keep_writing())

    async def close(self) -> None:
        self._closing = True
        await asyncio.wait([self._writer], timeout=2)

    def record(self, request: Request, version: str, status: int, sent: int) -> None:
        if self._pending_bytes > MAX_PENDING_BYTES:
            self.dropped += 1
            return
        values = request.fields.values
        line = b'%b - - [%b] "%b %b HTTP/%b" %d %d "%b" "%b"\n' % (
            request.client,
            _timestamp(int(time.time())),
            request.method,
            _escaped(request.target),
            version.encode(),
            status,
            sent,
            _escaped(values.get(b"referer", b"-")),
            _escaped(values.get(b"user-agent", b"-")),
        )
        self._pending.append(line)
        self._pending_bytes += len(line)

    async def _keep_writing(self) -> None:
        while self._pending or not self._closing:
            await asyncio.sleep(FLUSH_INTERVAL)
            lines, self._pending, self._pending_bytes = self._pending, [], 0
            try:
                if lines:
                    await asyncio.to_thread(self._write, b"".join(lines))
            except OSError as error:
                if not self.dropped:
                    log.warning("cannot write the access log: %s", error.strerror)
                self.dropped += len(lines)

    def _write(self, data: bytes) -> None:
        to_stdout = self._path == "-"
        with open(
            sys.stdout.fileno() if to_stdout else self._path, "ab", closefd=not to_stdout
        ) as file:
            file.write(data)


@lru_cache(1)
def _timestamp(now: int) -> bytes:
    return time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(now)).encode()


def _escaped(text: bytes) -> bytes:
    """As nginx does it, so that a client cannot forge a field or a line."""
    return _UNSAFE.sub(lambda match: b"\\x%02X" % match[0][0], text)
