"""Finishing a response from the origin, if its body is lost after its head has gone out."""

import sys

from msgspec.structs import replace

from proxy.http.message import Body, BrokenBody, Stream
from proxy.pipeline.context import Context
from proxy.pipeline.transaction import Transaction
from proxy.rules.ranges import part_of, range_line, version_of
from proxy.rules.validation import CLIENT_CONDITIONS
from proxy.rules.vary import as_matched
from proxy.stores.large import BodyLost, Piece
from proxy.upstream.errors import OriginError
from proxy.upstream.exchange import OriginResponse

_OPEN_END = sys.maxsize


class Resumable:
    """The rest is taken only under the same strong validator. Otherwise the response is cut."""

    def __init__(
        self,
        context: Context,
        transaction: Transaction,
        body: Body,
        version: bytes,
        size: int | None,
    ) -> None:
        """`size` is that of the whole object, if it is known."""
        self._context, self._transaction, self._body = context, transaction, body
        self._version, self._size = version, size
        self._position, self._stop = 0, _OPEN_END if size is None else size
        self._rest: Stream | None = None
        self._to_skip = 0

    def narrow(self, span: range) -> None:
        self._position, self._stop = span.start, span.stop
        self._body.narrow(span)

    async def read(self) -> Piece:
        if self._rest is None:
            try:
                piece = await self._body.read()
            except BodyLost as error:
                self._body.close()
                if not self._version:
                    raise BrokenBody(str(error)) from None
            else:
                self._position += len(piece)
                return piece
            await self._ask_for_the_rest()
        return await self._read_the_rest()

    def close(self) -> None:
        (self._rest or self._body).close()

    async def _ask_for_the_rest(self) -> None:
        transaction = self._transaction
        fields = as_matched(transaction.request.fields).without(CLIENT_CONDITIONS)
        # A body of unknown length is made as it is sent, so a range of it could not be trusted.
        if self._size is not None:
            fields = fields.plus(range_line(range(self._position, self._stop)))
        request = replace(transaction.request, interim=None)
        try:
            response = await self._context.forward(
                transaction.route, request, fields, transaction.record, is_part=True
            )
        except OriginError as error:
            raise BrokenBody(str(error)) from error
        self._rest, start = response.body, self._start_of(response)
        if start is None or start > self._position or version_of(response.fields) != self._version:
            raise BrokenBody("the object has changed at the origin")
        self._to_skip = self._position - start

    def _start_of(self, response: OriginResponse) -> int | None:
        """Where in the object its body begins. None if it is no part of an object of our size."""
        values = response.fields.values
        if response.status == 200 and b"content-range" not in values:
            length = values.get(b"content-length")
            return 0 if length is None or self._size in (None, int(length)) else None
        part = part_of(response.fields) if response.status in (200, 206) else None
        return part.span.start if part is not None and part.whole_size == self._size else None

    async def _read_the_rest(self) -> Piece:
        assert self._rest is not None
        while self._position < self._stop:
            if not (data := await self._rest.read()):
                if self._stop == _OPEN_END and not self._to_skip:
                    break
                raise BrokenBody("the origin's response was cut short")
            piece = memoryview(data)[self._to_skip :][: self._stop - self._position]
            self._to_skip = max(0, self._to_skip - len(data))
            self._position += len(piece)
            if piece:
                return piece
        return b""
