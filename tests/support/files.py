"""A scriptable origin's answers for a file that can be asked for in ranges, and can change."""

import asyncio
import random
import re
from functools import lru_cache

from tests.support.http import chunk, chunked_head, reply

MIB = 2**20


@lru_cache(64)
def content(name, version, size):
    return random.Random(f"{name} {version}").randbytes(size)


def ranged(request, body, headers, cache="max-age=60"):
    """As a file server answers: with a 304, a 206, a 416 or all of `body`."""
    if request["If-None-Match"] and request["If-None-Match"] == headers.get("ETag"):
        return reply(headers=headers, status=304, cache=cache)
    asked = re.fullmatch(r"bytes=(\d*)-(\d*)", request["Range"] or "")
    if not asked or request["If-Range"] not in (None, headers.get("ETag")):
        return reply(body, headers, cache=cache)
    first = int(asked[1]) if asked[1] else max(0, len(body) - int(asked[2]))
    last = min(int(asked[2]) if asked[1] and asked[2] else len(body), len(body) - 1)
    if first > last:
        return reply(b"", {"Content-Range": f"bytes */{len(body)}"}, 416, None)
    where = {"Content-Range": f"bytes {first}-{last}/{len(body)}"}
    return reply(body[first : last + 1], headers | where, 206, cache)


class File:
    """Every target is this file. `sent` counts the bytes of body that it has answered with."""

    def __init__(self, origin, size, validator='"{}"', ranges=True, cache="max-age=60"):
        self.size, self.validator, self.ranges, self.cache = size, validator, ranges, cache
        self.version, self.sent, self.headers = 1, 0, {}
        self.hold_after = None
        """A whole response stops after so many bytes, until `go_on` is set."""
        self.go_on, self.chunked = asyncio.Event(), False
        origin.answer = self.answer

    @property
    def body(self):
        return content("file", self.version, self.size)

    async def answer(self, request):
        etag = {"ETag": self.validator.format(self.version)} if self.validator else {}
        if not self.ranges:
            request.lines = [line for line in request.lines if line[0].lower() != "range"]
        whole = ranged(request, self.body, etag | self.headers, self.cache)
        self.sent += len(whole.partition(b"\r\n\r\n")[2])
        if self.chunked and not request["Range"]:
            whole = chunked_head(self.cache) + chunk(self.body) + chunk(b"")
        if self.hold_after is None or request["Range"]:
            return whole
        request.writer.write(whole[: self.hold_after])
        await self.go_on.wait()
        return whole[self.hold_after :]
