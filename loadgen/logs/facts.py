"""What a row says of caching, beyond its status and its size."""

import re
from email.utils import parsedate_to_datetime
from functools import lru_cache

from loadgen.logs.layouts import ALWAYS_NEEDED, FIELDS
from loadgen.logs.log import Facts
from loadgen.logs.named import Row

_COOKIE_NAME = re.compile(r"(?:^|[;,])[\s+]*(?:%20)*([^=;,\s]+)=")
_SECRET = {"authorization": "x", "set_cookie": "x=1", "etag": '"x"'}
"""Only their presence counts."""


def facts_of(row: Row, now: float) -> Facts:
    """`now` stands in for the response's `Date`, and is 0 if the row has no time."""
    if "result" in row:
        return _own_facts(row)
    request, response = _fields(row, "in"), _fields(row, "out")
    varied = re.split(r"[,\s]+", response.get("vary", "").lower())
    needed = {name.replace("_", "-") for name in ALWAYS_NEEDED}.union(varied)
    if "content-encoding" in response:
        needed.add("accept-encoding")
    request = {name: value for name, value in request.items() if name in needed}
    if "cookie" in request:
        request["cookie"] = _cookie_names(request["cookie"])
    response.pop("content-range", None)
    date = _seconds(response.pop("date", "")) or now
    for name in response.keys() & {"expires", "last-modified"}:
        moment = _seconds(response[name])
        # Rounded, so that requests share their facts.
        response[name] = "0" if moment is None or not date else f"{moment - date:.2g}"
    lacking = "out_cache_control" not in row
    if lacking and not response:
        return Facts(tuple(request.items()))
    return Facts(tuple(request.items()), tuple(response.items()), lacks_cache_control=lacking)


def _own_facts(row: Row) -> Facts:
    cookies = "; ".join(f"{name}=" for name in row.get("cookies", "").split(", ") if name)
    response = [("etag", '"x"')] * (row.get("validator") == "True")
    if "cache_control" in row:
        response.append(("cache-control", row["cache_control"]))
    try:
        lifetime = max(0.0, float(row["lifetime"]))
    except ValueError:
        lifetime = None
    request = (("cookie", cookies),) if cookies else ()
    return Facts(request, tuple(response), row["result"], row["reason"], row["variant"], lifetime)


def _fields(row: Row, side: str) -> dict[str, str]:
    values = ((name, row.get(f"{side}_{name}", "")) for name in FIELDS[side])
    return {n.replace("_", "-"): _SECRET.get(n, value) for n, value in values if value.strip("-")}


def _cookie_names(value: str) -> str:
    return "; ".join(f"{name}=" for name in _COOKIE_NAME.findall(value) or ["unnamed"])


@lru_cache(4096)
def _seconds(date: str) -> float | None:
    try:
        return parsedate_to_datetime(date).timestamp()
    except (ValueError, OverflowError):
        return None
