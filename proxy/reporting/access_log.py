"""The access log's file. Writing it never delays a request."""

import asyncio
import logging
import sys

from msgspec.structs import replace

from policies.errors import InputError
from proxy.http.message import Request
from proxy.reporting.log_lines import LINE_FORMATS
from proxy.reporting.record import RequestRecord
from proxy.rules.shaping import NameFilter, shaped_target

log = logging.getLogger(__name__)

FLUSH_INTERVAL = 0.1
MAX_PENDING_BYTES = 16 * 2**20


class AccessLog:
    """The file is opened for each batch, so it can be rotated with or without a signal."""

    def __init__(self) -> None:
        self.dropped = 0
        self.path: str | None = None
        """None while there is no log."""
        self.format = LINE_FORMATS["combined"]
        self.credentials: NameFilter | None = None
        """The parameters that no line may show. A `Referer` may have those of any route."""
        self._pending: list[bytes] = []
        self._pending_bytes = 0
        self._writer: asyncio.Task[None] | None = None

    def configure(self, path: str | None, line_format: str) -> None:
        """Raises InputError, and then changes nothing."""
        if path is not None:
            try:
                _append(path, b"")
            except OSError as error:
                raise InputError(f"cannot write --access-log {path}: {error.strerror}") from error
        self.path, self.format = path, LINE_FORMATS[line_format]

    def reopen(self) -> None:
        """After a rotation, create the new file now, and not with the next request."""
        self._write_soon()

    async def close(self) -> None:
        if self._writer is not None:
            await asyncio.wait([self._writer], timeout=2)

    def add(self, request: Request, record: RequestRecord, status: int, sent: int) -> None:
        self.add_lines([self.line(request, record, status, sent)])

    def line(self, request: Request, record: RequestRecord, status: int, sent: int) -> bytes:
        if (credentials := self.credentials) is not None:
            referer = shaped_target(request.fields.values.get(b"referer", b""), credentials, False)
            fields = request.fields.changed({b"referer": referer})
            target = shaped_target(request.target, credentials, False)
            request = replace(request, target=target, fields=fields)
        return self.format(request, record, status, sent)

    def add_lines(self, lines: list[bytes]) -> None:
        if self._pending_bytes > MAX_PENDING_BYTES:
            self.dropped += len(lines)
            return
        if not self._pending:
            self._write_soon()
        self._pending += lines
        self._pending_bytes += sum(map(len, lines))

    def _write_soon(self) -> None:
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write())

    async def _write(self) -> None:
        while True:
            await asyncio.sleep(FLUSH_INTERVAL)
            lines, self._pending, self._pending_bytes = self._pending, [], 0
            try:
                if self.path is not None:
                    await asyncio.to_thread(_append, self.path, b"".join(lines))
            except OSError as error:
                if not self.dropped:
                    log.warning("cannot write the access log: %s", error.strerror)
                self.dropped += len(lines)
            if not self._pending:
                return


def _append(path: str, data: bytes) -> None:
    to_stdout = path == "-"
    with open(sys.stdout.fileno() if to_stdout else path, "ab", closefd=not to_stdout) as file:
        file.write(data)
