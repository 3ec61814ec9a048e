"""Finishing a response from the origin, if the store fails it after its head has gone out."""

from dataclasses import replace

from proxy.http.message import Body, BrokenBody, Stream
from proxy.pipeline.context import Context
from proxy.pipeline.visit import Visit
from proxy.rules.fields import Fields
from proxy.rules.ranges import part_of, range_line, version_of
from proxy.rules.validation import CLIENT_CONDITIONS
from proxy.rules.vary import as_matched
from proxy.stores.entry import Entry
from proxy.stores.large import BodyLost, Piece
from proxy.upstream.errors import OriginError


class Resumable:
    """The rest is taken only under the same strong validator. Otherwise the response is cut."""

    def __init__(self, context: Context, visit: Visit, body: Body, entry: Entry) -> None:
        self._context, self._visit, self._body, self._entry = context, visit, body, entry
        self._position = 0
        self._stop: int | None = None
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
                await self._ask_for_the_rest(error)
            else:
                self._position += len(piece)
                return piece
        return await self._read_the_rest()

    def close(self) -> None:
        (self._rest or self._body).close()

    async def _ask_for_the_rest(self, cause: BodyLost) -> None:
        visit, version, size = self._visit, self._entry.version, self._entry.whole_size
        if not version or not (size := size or self._entry.size):
            raise BrokenBody(str(cause))
        self._stop = size if self._stop is None else self._stop
        lines = as_matched(visit.request.fields).without(CLIENT_CONDITIONS)
        fields = Fields([*lines, range_line(range(self._position, self._stop))])
        request = replace(visit.request, interim=None)
        try:
            response = await self._context.forward(visit.route, request, fields, visit.trail)
        except OriginError as error:
            raise BrokenBody(str(error)) from error
        self._rest, self._to_skip = response.body, -1
        part = part_of(response.fields) if response.status == 206 else None
        if part is not None and part.whole_size == size:
            self._to_skip = self._position - part.span.start
        elif (
            response.status == 200 and int(response.fields.values.get(b"content-length", 0)) == size
        ):
            self._to_skip = self._position
        if self._to_skip < 0 or version_of(response.fields) != version:
            raise BrokenBody("the object has changed at the origin")

    async def _read_the_rest(self) -> Piece:
        assert self._rest is not None and self._stop is not None
        while self._position < self._stop:
            if not (data := await self._rest.read()):
                raise BrokenBody("the origin's response was cut short")
            piece = memoryview(data)[self._to_skip :][: self._stop - self._position]
            self._to_skip = max(0, self._to_skip - len(data))
            self._position += len(piece)
            if piece:
                return piece
        return b""
