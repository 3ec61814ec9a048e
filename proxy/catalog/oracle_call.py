"""One miss's dealings with the oracle: at most one call, made while the origin is being asked."""

import asyncio
from collections.abc import Sequence

from oracle_service.client import Call, OracleClient
from policies.cache import Cache
from policies.keys import Key


class OracleCall:
    __slots__ = ("_cache", "_call", "_oracle", "answer", "asked")
    _call: Call

    def __init__(self, cache: Cache, oracle: OracleClient) -> None:
        self._cache = cache
        self._oracle = oracle
        self.answer: asyncio.Future[Sequence[float]] | None = None
        self.asked: Sequence[Key] | None = None

    def begin(self, key: Key, size: int | None = None) -> None:
        """Ask now, unless this miss has asked already or needs no room."""
        if self.asked is None and key not in self._cache.weights:
            self.asked = self._cache.ask(key, size)
            if self.asked:
                self._call = self._oracle.ask(self.asked, self.asked[0] == key)
                self.answer = self._call.answer

    def start_timeout(self) -> None:
        """Bound the wait from here on: the origin has answered, so only the oracle holds us up."""
        if self.answer is not None:
            self._oracle.calls.start_timeout(self._call)

    def take_waits(self) -> Sequence[float]:
        """The answer, which has come. It is handed over once."""
        answer, self.answer = self.answer, None
        return () if answer is None else answer.result()

    def close(self) -> None:
        """An answer that was not taken goes to the policy, now or when it comes."""
        if (answer := self.answer) is not None:
            self.start_timeout()  # So that a call which is never answered is counted too.
            self.answer = None
            if not (answer.cancel() or answer.cancelled()):
                self._cache.hear_late(self.asked or (), answer.result())
