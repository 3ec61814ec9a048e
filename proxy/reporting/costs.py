"""The paths, query parameters and cookies that send most requests to the origin.

Each ranking is a Misra-Gries summary, so its memory is bounded whatever clients send. A name that
comes in more than one of every `KEPT` counts is always listed. A count may be too low, never too
high.
"""

import msgspec

from proxy.reporting.record import RequestRecord
from proxy.rules.reasons import Reason
from proxy.rules.shaping import cookie_name, parameter_name

KEPT = 256
SHOWN = 10
MAX_NAME = 200
MAX_NAMES_A_REQUEST = 32
_CAUSED_BY_COOKIES = (Reason.COOKIE, "variant")


class _Cost(msgspec.Struct):
    standing: int = 0
    """Its requests, less what every name has lost whenever the ranking was full."""
    requests: int = 0
    seconds: float = 0
    cause: str | None = None
    """The latest."""


class Ranking:
    def __init__(self) -> None:
        self._costs: dict[bytes, _Cost] = {}

    def __len__(self) -> int:
        return len(self._costs)

    def add(self, name: bytes, seconds: float, cause: str | None) -> None:
        name = name[:MAX_NAME]
        if (cost := self._costs.get(name)) is None:
            if len(self._costs) >= 2 * KEPT:
                self._forget_half()
            cost = self._costs[name] = _Cost()
        cost.standing += 1
        cost.requests += 1
        cost.seconds += seconds
        cost.cause = cause

    def top(self) -> list[dict[str, object]]:
        ranked = sorted(self._costs.items(), key=lambda item: -item[1].requests)
        return [
            {
                "name": name.decode(errors="backslashreplace"),
                "requests": cost.requests,
                "origin_seconds": round(cost.seconds, 3),
                "latest_cause": cost.cause,
            }
            for name, cost in ranked[:SHOWN]
        ]

    def _forget_half(self) -> None:
        median = sorted(cost.standing for cost in self._costs.values())[KEPT]
        self._costs = {name: cost for name, cost in self._costs.items() if cost.standing > median}
        for cost in self._costs.values():
            cost.standing -= median


class Costs:
    """It keeps the names of parameters and cookies, and never their values."""

    def __init__(self) -> None:
        self.paths, self.parameters, self.cookies = Ranking(), Ranking(), Ranking()

    def add(self, target: bytes, record: RequestRecord) -> None:
        """`target` is as the origin got it."""
        seconds, cause = record.origin_seconds or 0.0, record.cause
        path, _, query = target.partition(b"?")
        self.paths.add(path, seconds, cause)
        if query and cause not in (Reason.METHOD, Reason.ROUTE):
            parameters = query.split(b"&")[:MAX_NAMES_A_REQUEST]
            # One with no `=` may be a secret, and no name.
            for name in {parameter_name(each) for each in parameters if b"=" in each}:
                self.parameters.add(name, seconds, cause)
        if cause in _CAUSED_BY_COOKIES and (value := record.fields.values.get(b"cookie")):
            varied = record.entry is not None and b"cookie" in record.entry.vary
            if varied or cause == Reason.COOKIE:
                cookies = value.split(b";")[:MAX_NAMES_A_REQUEST]
                for name in {cookie_name(each) for each in cookies if b"=" in each}:
                    self.cookies.add(name, seconds, cause)

    def as_json(self) -> dict[str, object]:
        return {name: ranking.top() for name, ranking in vars(self).items()}
