"""Lines of configuration that may be worth their while. What they gain is measured elsewhere."""

import json
import math
import re
import tomllib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any

import numpy as np

from parsicache.advice.model import Model, Outcome
from parsicache.advice.plan import CODE
from parsicache.config.assembly import Settings
from parsicache.config.schema import DEFAULT_KEYS
from policies.capacity import format_size, readable_size
from proxy.rules.globs import Globs
from proxy.rules.reasons import Reason
from proxy.rules.shaping import parameter_name

MAX_URLS = 200_000
MAX_DOUBTFUL, MAX_LOOKED_AT = 3, 12
"""Parameters that are not known to be for tracking."""
ALIKE_SHARE = 0.9
STATIC = ("css", "js", "png", "jpg", "jpeg", "gif", "webp", "avif", "svg", "ico", "woff", "woff2")
_PLAIN_NAME = re.compile(rb"[\w.-]{1,64}")


@dataclass(frozen=True)
class Proposal:
    what: str
    keys: dict[str, Any]
    """As they are written in the file."""
    safe: bool
    """Otherwise `what` says what the operator must judge."""
    is_route: bool = False
    """The keys are those of a new route, and not of `[defaults]`."""

    def applied_to(self, settings: Settings) -> Settings:
        read = {
            name: DEFAULT_KEYS[name].kind.read(value) if name != "path" else tuple(value)
            for name, value in self.keys.items()
        }
        if self.is_route:
            return replace(
                settings, file=replace(settings.file, routes=[*settings.file.routes, read])
            )
        return replace(settings, defaults=settings.defaults | read)

    @property
    def lines(self) -> str:
        keys = (f"{name} = {json.dumps(value)}" for name, value in self.keys.items())
        return "\n".join(["[[routes]]" if self.is_route else "[defaults]", *keys])


def proposals(model: Model, outcome: Outcome, settings: Settings) -> Iterator[Proposal]:
    known = _starters_defaults()
    yield from _for_parameters(model, settings, known["ignore_query"])
    cookies = {
        name.strip("= ").encode(errors="replace")
        for facts in model.log.facts
        for name in dict(facts.request).get("cookie", "").split(";")
    }
    if found := _matching(known["ignore_cookies"], cookies):
        keys = _added(settings, "ignore_cookies", found)
        yield Proposal("Drop analytics cookies, which only scripts read.", keys, safe=True)
    yield from _for_causes(model, outcome, settings)


def together(safe: Iterable[Proposal]) -> Proposal:
    keys = {name: value for proposal in safe for name, value in proposal.keys.items()}
    return Proposal("All of the safe ones together.", keys, safe=True)


def _for_causes(model: Model, outcome: Outcome, settings: Settings) -> Iterator[Proposal]:
    if Reason.TOO_LARGE in outcome.misses:
        largest = int(model.log.sizes[model.unstored == CODE[Reason.TOO_LARGE]].max())
        limit = 2 ** math.ceil(math.log2(max(largest, 1024)))
        what = f"Store objects of up to {readable_size(limit)}."
        yield Proposal(what, {"max_object_size": format_size(limit)}, safe=True)
    if Reason.NO_FRESHNESS in outcome.misses and "ttl" not in settings.defaults:
        what = "Give a lifetime where the origin gives none, if those pages may be 5 minutes old."
        yield Proposal(what, {"ttl": "5m"}, safe=False)
    if "reload" in outcome.misses:
        what = "Answer reloads from the cache, if visitors need not be able to force a fetch."
        yield Proposal(what, {"ignore_reload": True}, safe=False)
    if Reason.SET_COOKIE in outcome.misses:
        what = "Drop Set-Cookie from static files, if no session begins with one."
        keys = {"path": [f"*.{ending}" for ending in STATIC], "drop_set_cookie": True}
        yield Proposal(what, keys, safe=False, is_route=True)


def _for_parameters(model: Model, settings: Settings, tracking: list[str]) -> Iterator[Proposal]:
    queries = _queries(model)
    counts = Counter(name for _, pairs, _ in queries for name in {name for name, _ in pairs})
    if found := _matching(tracking, counts):
        keys = _added(settings, "ignore_query", found)
        yield Proposal("Drop tracking parameters, which split one page into many.", keys, safe=True)
    is_tracking = Globs(map(str.encode, found)).match
    others = [n for n, _ in counts.most_common() if _PLAIN_NAME.fullmatch(n) and not is_tracking(n)]
    merges = {name: _merged_without(name, queries) for name in others[:MAX_LOOKED_AT]}
    for name in sorted(filter(merges.get, merges), key=merges.__getitem__)[-MAX_DOUBTFUL:]:
        what = (
            f"Drop the parameter `{name.decode()}`, if the origin ignores it. Answers that differ "
            "only in it have the same size, but that is no proof."
        )
        yield Proposal(what, _added(settings, "ignore_query", [name.decode()]), safe=False)
    orders = {(path, tuple(pairs)) for path, pairs, _ in queries if len(pairs) > 1}
    if len({(path, tuple(sorted(pairs))) for path, pairs in orders}) < len(orders):
        what = "Sort parameters by name, if the origin ignores their order."
        yield Proposal(what, {"sort_query": True}, safe=False)


_Query = tuple[str, list[tuple[bytes, bytes]], int]
"""A host and path, each parameter with its name, and the answer's size."""


def _queries(model: Model) -> list[_Query]:
    log, rows = model.log, model.plan.rows[~model.plan.is_change]
    sizes = np.full(len(log.urls), -1)
    np.maximum.at(sizes, log.url_codes[rows], log.sizes[rows] * log.has_sizes)
    queries = []
    for code in np.flatnonzero(sizes >= 0)[:MAX_URLS].tolist():
        path, _, query = log.urls[code].target.partition("?")
        parameters = query.encode(errors="replace").split(b"&") if query else []
        pairs = [(parameter_name(each), each) for each in parameters]
        queries.append((log.urls[code].host + path, pairs, int(sizes[code])))
    return queries


def _merged_without(name: bytes, queries: list[_Query]) -> int:
    """How many URLs would merge into others; 0 if their sizes show that they differ."""
    groups = defaultdict(list)
    for path, pairs, size in queries:
        if size:
            groups[path, *(text for own, text in pairs if own != name)].append(size)
    merged = [(sizes[0], size) for sizes in groups.values() for size in sizes[1:]]
    alike = sum(abs(first - size) <= first // 200 for first, size in merged)
    return len(merged) if alike >= ALIKE_SHARE * len(merged) else 0


def _matching(patterns: list[str], names: Iterable[bytes]) -> list[str]:
    found = list(filter(Globs(map(str.encode, patterns)).match, names))
    return [each for each in patterns if any(map(Globs([each.encode()]).match, found))]


def _added(settings: Settings, key: str, patterns: list[str]) -> dict[str, Any]:
    return {key: list(dict.fromkeys([*settings.defaults.get(key, ()), *patterns]))}


def _starters_defaults() -> dict[str, Any]:
    """What `config init` drops is what is known to be safe."""
    text = files("parsicache.config").joinpath("starter.toml").read_text("utf-8")
    defaults: dict[str, Any] = tomllib.loads(re.sub(r"\$\w+", "0", text))["defaults"]
    return defaults
