"""POSTs to a model server from code that cannot await, as the simulator's cannot."""

import asyncio
import os
import threading

import aiohttp

from oracle_service.predictors.errors import ModelError, NonsenseError, NotReadyError

CALL_TIMEOUT, CONNECT_TIMEOUT = 60, 5
KEEP_ALIVE = 1
"""Shorter than any usual server's. A message that met a closing connection could not be repeated,
since the model may have had its accesses."""
_FIELDS = {"Content-Type": "application/json", "Accept-Encoding": "identity"}


class Poster:
    """It runs aiohttp in a thread of its own, so the caller's may have an event loop or none."""

    def __init__(self, url: str, label: str) -> None:
        """`label` begins the message of each error."""
        self._url, self._label = url, label
        self._session: aiohttp.ClientSession | None = None
        self._loop = asyncio.new_event_loop()
        self._process = os.getpid()
        threading.Thread(target=self._run, name="model-client", daemon=True).start()

    def post(self, body: bytes, limit: int) -> bytes:
        """The body of a 200 of at most `limit` bytes. Raises a `ModelError` for anything else."""
        return asyncio.run_coroutine_threadsafe(self._post(body, limit), self._loop).result()

    def close(self) -> None:
        if os.getpid() == self._process:  # A forked child has the loop, but not its thread.
            asyncio.run_coroutine_threadsafe(self._close(), self._loop)

    def _run(self) -> None:
        self._loop.run_forever()
        self._loop.close()

    async def _close(self) -> None:
        if self._session is not None:
            await self._session.close()
        self._loop.stop()

    async def _post(self, body: bytes, limit: int) -> bytes:
        self._session = self._session or aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(keepalive_timeout=KEEP_ALIVE),
            timeout=aiohttp.ClientTimeout(total=CALL_TIMEOUT, connect=CONNECT_TIMEOUT),
            headers=_FIELDS,
            auto_decompress=False,
        )
        try:
            async with self._session.post(self._url, data=body, allow_redirects=False) as response:
                return await self._body_of(response, limit)
        except aiohttp.InvalidURL:
            raise ModelError(f"{self._label} is no URL that can be called") from None
        except aiohttp.ClientSSLError as error:
            raise ModelError(f"{self._label} failed TLS: {error.os_error}") from None
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            refused = isinstance(getattr(error, "os_error", None), ConnectionRefusedError)
            cause = "nothing listens there" if refused else error.strerror or "no connection"
            raise NotReadyError(f"{self._label} cannot be reached: {cause}") from None
        except TimeoutError:
            raise ModelError(f"{self._label} did not answer within {CALL_TIMEOUT} s") from None
        except aiohttp.ClientResponseError:
            raise NonsenseError(f"{self._label} did not answer in HTTP") from None
        except (aiohttp.ClientError, OSError) as error:
            raise ModelError(f"{self._label} broke off the call ({type(error).__name__})") from None

    async def _body_of(self, response: aiohttp.ClientResponse, limit: int) -> bytes:
        body = bytearray()
        while len(body) <= limit and (piece := await response.content.readany()):
            body += piece
        if response.status != 200:
            kind = NotReadyError if response.status == 503 else ModelError
            said = f": {repr(bytes(body[:80]))[1:]}" * bool(body)
            raise kind(f"{self._label} answered with status {response.status}{said}")
        if len(body) > limit:
            raise NonsenseError(f"{self._label} answered with more than {limit:,} bytes")
        return bytes(body)
