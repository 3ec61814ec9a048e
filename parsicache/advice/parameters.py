"""What a log shows of the parameters in its queries."""

import re
from collections import Counter, defaultdict

import numpy as np

from parsicache.advice.model import Model
from proxy.rules.globs import Globs
from proxy.rules.shaping import parameter_name

MAX_URLS = 200_000
MAX_UNUSED, MAX_LOOKED_AT = 3, 12
ALIKE_SHARE = 0.9
_PLAIN_NAME = re.compile(rb"[\w.-]{1,64}")
# These decide who gets an answer, and not which, so equal sizes say nothing of them.
_CREDENTIAL = re.compile(
    rb"token|signature|auth|secret|passw|credential|expires|hmac|(^|[_.-]|api)(sig|key)$", re.I
)


class Parameters:
    def __init__(self, model: Model) -> None:
        log, rows = model.log, model.plan.rows[~model.plan.is_change]
        sizes = np.full(len(log.urls), -1)
        np.maximum.at(sizes, log.url_codes[rows], log.sizes[rows] * log.has_sizes)
        self.names: set[bytes] = set()
        """Also of answers that cannot be stored, since another proposal may change that."""
        self._queries: list[tuple[str, list[tuple[bytes, bytes]], int]] = []
        """Of those that can: a host and path, each parameter with its name, and the size."""
        for code in np.argsort(sizes < 0, kind="stable")[:MAX_URLS].tolist():
            path, _, query = log.urls[code].target.partition("?")
            parameters = query.encode(errors="replace").split(b"&") if query else []
            pairs = [(parameter_name(each), each) for each in parameters]
            self.names.update(name for name, _ in pairs)
            if sizes[code] >= 0:
                self._queries.append((log.urls[code].host + path, pairs, int(sizes[code])))

    def seemingly_unused(self, known: Globs) -> list[str]:
        """Parameters, other than the `known` ones, that make no difference to an answer's size."""
        counts = Counter(name for _, pairs, _ in self._queries for name in dict(pairs))
        names = [
            name
            for name, _ in counts.most_common()
            if _PLAIN_NAME.fullmatch(name) and not (known.match(name) or _CREDENTIAL.search(name))
        ]
        merges = {name.decode(): self._merged_without(name) for name in names[:MAX_LOOKED_AT]}
        return sorted(filter(merges.get, merges), key=merges.__getitem__)[-MAX_UNUSED:]

    def come_in_several_orders(self) -> bool:
        orders = {(path, tuple(pairs)) for path, pairs, _ in self._queries if len(pairs) > 1}
        return len({(path, tuple(sorted(pairs))) for path, pairs in orders}) < len(orders)

    def _merged_without(self, name: bytes) -> int:
        """How many URLs would merge into others; 0 if their sizes show that they differ."""
        groups = defaultdict(list)
        for path, pairs, size in self._queries:
            if size:
                groups[path, *(text for own, text in pairs if own != name)].append(size)
        merged = [(sizes[0], size) for sizes in groups.values() for size in sizes[1:]]
        alike = sum(abs(first - size) <= first // 200 for first, size in merged)
        return len(merged) if alike >= ALIKE_SHARE * len(merged) else 0
