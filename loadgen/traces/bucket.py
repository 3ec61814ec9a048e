"""An anonymous S3 bucket: its listing, and its objects as files fetched as they are read."""

import http.client
import io
import re
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import quote, urlencode
from xml.etree import ElementTree

T = TypeVar("T")

ATTEMPTS = 5
FIRST_PAUSE = 0.1
TIMEOUT = 20
MAX_PAGES = 1000
SMALLEST_RANGE, LARGEST_RANGE = 16 * 1024, 8 * 2**20


class BucketError(Exception):
    pass


def list_bucket(base: str) -> dict[str, int]:
    """Each object's size, by its name."""
    sizes: dict[str, int] = {}
    query = {"list-type": "2"}
    for _ in range(MAX_PAGES):
        page = _retrying(lambda: _read_xml(f"{base}/?{urlencode(query)}"))
        if not page.tag.endswith("ListBucketResult"):
            raise BucketError("the answer is not a bucket's listing")
        for item in page.iterfind("{*}Contents"):
            size = item.findtext("{*}Size", "")
            sizes[item.findtext("{*}Key", "")] = int(size) if size.isdecimal() else 0
        if not (token := page.findtext("{*}NextContinuationToken")):
            return sizes
        query["continuation-token"] = token
    raise BucketError("the listing does not end")


def _read_xml(url: str) -> ElementTree.Element:
    with urllib.request.urlopen(url, timeout=TIMEOUT) as response:
        return ElementTree.fromstring(response.read(64 * 2**20))


def _retrying(attempt: Callable[[], T]) -> T:
    for number in range(ATTEMPTS):
        try:
            return attempt()
        except urllib.error.HTTPError as error:
            problem = f"HTTP {error.code}"
            if error.code < 500 and error.code != 429:
                break
        except (OSError, http.client.HTTPException, ElementTree.ParseError) as error:
            problem = str(getattr(error, "reason", error)) or type(error).__name__
        if number + 1 < ATTEMPTS:
            time.sleep(FIRST_PAUSE * 2**number)
    raise BucketError(problem)


class RemoteFile(io.RawIOBase):
    """Asks for ranges that grow while it is read in order, and resumes one that was cut.

    From a server that ignores ranges, the whole object is fetched into `scratch` instead.
    """

    def __init__(
        self, base: str, name: str, size: int, scratch: Path, progress: Callable[[int], None]
    ) -> None:
        self._url = f"{base}/{quote(name)}"
        self._size, self._scratch, self._progress = size, scratch, progress
        self._position = self._fetched = 0
        self._start, self._data = 0, b""
        self._whole: IO[bytes] | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        if self._whole is None and not 0 <= self._position - self._start < len(self._data):
            _retrying(self._fetch)
        if self._whole is not None:
            self._whole.seek(self._position)
            data = self._whole.read(len(buffer))
        else:
            offset = self._position - self._start
            data = self._data[offset : offset + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if self._whole is not None:
            self._whole.close()
        super().close()

    def _fetch(self) -> None:
        in_order = self._position == self._start + len(self._data)
        length = min(LARGEST_RANGE, max(SMALLEST_RANGE, 2 * len(self._data) * in_order))
        last = min(self._size, self._position + length) - 1
        request = urllib.request.Request(
            self._url, headers={"Range": f"bytes={self._position}-{last}"}
        )
        with urllib.request.urlopen(request, timeout=TIMEOUT) as response:
            if response.status != 206:
                self._fetch_whole(response)
                return
            span = re.match(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
            if span is None or (int(span[1]), int(span[2])) != (self._position, self._size):
                raise BucketError("the file changed while it was being fetched")
            data = response.read(length)  # What came of a cut transfer is kept.
        if not data:
            raise ConnectionError("the transfer was cut")
        self._start, self._data = self._position, data
        self._count(len(data))

    def _fetch_whole(self, response: IO[bytes]) -> None:
        file = tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115 (closed by `close`)
        while data := response.read(2**20):
            self._count(file.write(data))
        if file.tell() != self._size:
            file.close()
            raise ConnectionError("the transfer was cut")
        self._whole = file

    def _count(self, size: int) -> None:
        self._fetched += size
        self._progress(self._fetched)
