"""A model behind HTTP and JSON. `docs/model.md` gives the messages."""

import math
import re
import secrets
import weakref
from collections.abc import Sequence
from urllib.parse import urlsplit

import msgspec

from oracle_service.predictors.errors import NonsenseError
from oracle_service.predictors.predictor import Predictor, PredictorContext
from policies.errors import InputError
from policies.keys import Key

MAX_PIECE = 60_000
"""About the bytes of accesses in one message. Some web frameworks refuse a body over 100 kB."""
ACCESS_BYTES = 100
REPLY_BYTES, REPLY_BYTES_A_KEY = 65_536, 64


class _Access(msgspec.Struct, omit_defaults=True):
    key: str
    size: int
    now: int
    name: str | None = None
    time: float | None = None


class _Message(msgspec.Struct, omit_defaults=True):
    run: str
    now: int
    accesses: list[_Access]
    query: list[str]
    newcomer_first: bool
    time: float | None = None


class _Reply(msgspec.Struct):
    waits: list[float | None]


class RemoteModel(Predictor):
    """Keeps accesses until the next query, or until they fill a message, and sends each once.

    Every method may wait for the server, and raise a `ModelError`.
    """

    def __init__(self, context: PredictorContext, *, url: str) -> None:
        # Importing aiohttp is slow, and most simulations do without it.
        from oracle_service.predictors.posting import Poster

        super().__init__(context)
        self._label = f"predictor {without_password(url)}"
        self._poster = Poster(url, self._label)
        self._hang_up = weakref.finalize(self, self._poster.close)
        self._run = secrets.token_hex(8)
        self._unsent: list[_Access] = []
        self._unsent_bytes = 0

    def observe(
        self, key: Key, size: int, now: int, name: str | None = None, time: float | None = None
    ) -> None:
        self._unsent.append(_Access(f"{key:016x}", size, now, name, time))
        self._unsent_bytes += ACCESS_BYTES + len(name or "")
        if self._unsent_bytes >= MAX_PIECE:
            self.flush()

    def predict(self, keys: Sequence[Key], now: int, time: float | None = None) -> list[float]:
        return self._exchange(keys, now, False, time)

    def predict_with_newcomer(
        self, keys: Sequence[Key], now: int, time: float | None = None
    ) -> list[float]:
        return self._exchange(keys, now, True, time)

    def greet(self) -> None:
        """Send a message with nothing in it, to learn whether the server is ready."""
        self._exchange((), 1, False, None)

    def flush(self) -> None:
        """Send the accesses that are waiting, if there are any."""
        if self._unsent:
            last = self._unsent[-1]
            self._exchange((), last.now + 1, False, last.time)

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self._hang_up()

    def _exchange(
        self, keys: Sequence[Key], now: int, newcomer_first: bool, time: float | None
    ) -> list[float]:
        accesses, self._unsent, self._unsent_bytes = self._unsent, [], 0
        query = [f"{key:016x}" for key in keys]
        message = _Message(self._run, now, accesses, query, newcomer_first, time)
        limit = REPLY_BYTES + REPLY_BYTES_A_KEY * len(keys)
        body = self._poster.post(msgspec.json.encode(message), limit)
        try:
            waits = msgspec.json.decode(body, type=_Reply).waits
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            raise NonsenseError(
                f'{self._label} must answer {{"waits": [...]}} with a number or null for each '
                f"key, but answered {repr(body[:80])[1:]}: {error}"
            ) from None
        if len(waits) != len(keys):
            raise NonsenseError(f"{self._label} gave {len(waits)} waits for {len(keys)} keys")
        return [math.nan if wait is None else wait for wait in waits]


def is_url(text: str) -> bool:
    """Whether `text` names a model server. Raises InputError if it is meant to, and cannot."""
    if not re.match(r"https?://", text, re.IGNORECASE):
        return False
    try:
        parts = urlsplit(text)
        if parts.hostname and parts.port != 0 and text.isprintable() and " " not in text:
            return True
    except ValueError:
        pass
    raise InputError(
        f"predictor {without_password(text)!r} is not a URL such as http://127.0.0.1:8000/predict"
    )


def without_password(url: str) -> str:
    return re.sub(r"://[^/]*@", "://***@", url, count=1)
