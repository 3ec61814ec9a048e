"""Which of a log's cookies the origin seems to ignore.

A log has neither a cookie's value nor a page's body. The evidence is the cookie's name, and how a
URL's answers to requests with the cookie compare with its answers to requests without it.
"""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loadgen.logs.log import GET, Facts
from parsicache.advice.model import Model
from parsicache.advice.plan import CODE
from proxy.rules.globs import Globs
from proxy.rules.reasons import Reason

MAX_ROWS = 500_000
LEAST_ALIKE = 5
"""So many requests that missed for a cookie must have got the same answer as without it."""
LEAST_UNLIKE = 3
"""So many other answers for one URL are not put down to an edit between two requests."""
UNLIKE_SHARE = 0.05
"""Fewer than this share of a URL's answers, or of the URLs, may differ by chance."""
RANDOM_SIZES = 4
"""A URL with so many sizes is taken to have any size between them."""
UNPROVEN = "too few answers can be compared with and without it"

_PLAIN_NAME = re.compile(r"(?!unnamed$)[\w.-]{1,63}", re.ASCII)  # Logs cut longer ones.
_SESSION = re.compile(
    r"sess|auth|token|jwt|log_?in|logged|sign_?in|user|account|member|admin|remember|identity"
    r"|[cx]srf|cart|basket|saml|^__(host|secure)-|(sid|uid|sso)($|[^a-z])|^id$",
    re.I,
)
_CHOICE = re.compile(
    r"lang|locale|currency|country|region|theme|variant|experiment|bucket|(^|[_.-])ab($|[_.-])",
    re.I,
)
_CONSENT = re.compile(r"consent|gdpr|cookie.?(notice|law|banner|policy)|optanon", re.I)
_PERSONAL = [CODE[reason] for reason in (Reason.PRIVATE, Reason.NO_STORE, Reason.SET_COOKIE)]
_FOR_A_COOKIE = [CODE[Reason.COOKIE], CODE["variant"]]
_TURNED_AWAY = frozenset({302, 303, 307, 401, 403})


class _Answer(NamedTuple):
    status: int
    personal: int
    """The code of the cause if the origin marked it as one visitor's own, or else 0."""
    size: int


@dataclass
class _Group:
    """The requests that have the same cookies."""

    answers: dict[int, Counter[_Answer]] = field(default_factory=lambda: defaultdict(Counter))
    """By URL."""
    missed: Counter[int] = field(default_factory=Counter)
    """By URL, the requests that missed for their cookies."""

    def has_had(self, url: int, answer: _Answer) -> bool:
        sizes = self._sizes.get((url, answer.status, answer.personal), [])
        is_between = len(sizes) >= RANDOM_SIZES and sizes[0] <= answer.size <= sizes[-1]
        return is_between or answer in self.answers[url]

    @cached_property
    def _sizes(self) -> dict[tuple[int, int, int], list[int]]:
        sizes = defaultdict(list)
        for url, answers in self.answers.items():
            for status, personal, size in sorted(answers):
                sizes[url, status, personal].append(size)
        return sizes


@dataclass
class _Comparison:
    alike: int = 0
    unlike: int = 0
    alike_misses: int = 0
    shows_a_change: bool = False


@dataclass
class Cookies:
    analytics: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    """Others that the origin seems to ignore."""
    needed: dict[str, str] = field(default_factory=dict)
    """Why each of these must stay. They all cause misses; the most costly is first."""


def examine_cookies(model: Model, analytics: Globs, sessions: Globs) -> Cookies:
    groups = _groups(model)
    known = {name for names in groups for name in names if analytics.match(name.encode())}
    tracked = _without(known, {names: g for names, g in groups.items() if names and names <= known})
    compared = _compare(tracked[frozenset()], groups.get(frozenset(), _Group()))
    # Their names outweigh any weaker sign.
    found = Cookies([] if compared.unlike > max(compared.alike, LEAST_ALIKE) else sorted(known))
    others = _without(known, groups)
    plain, costs = others.pop(frozenset(), _Group()), Counter[str]()
    for names, group in others.items():
        costs.update(dict.fromkeys(sorted(names), group.missed.total()))
    needed = {name: why for name in costs if (why := _told_by_name(name, sessions))}
    ignored: set[str] = set()
    alike = Counter[str]()
    # Fewest cookies first, so that a harmless one is not blamed for what its companion does.
    for names in sorted(others, key=lambda names: (len(names), -others[names].missed.total())):
        if not names.isdisjoint(needed):
            continue
        if (compared := _compare(others[names], plain)).shows_a_change:
            needed |= dict.fromkeys(names - ignored or names, "the answers differ with it")
            continue
        alike.update(dict.fromkeys(names, compared.alike_misses * model.log.has_sizes))
        ignored.update(n for n in names if alike[n] >= LEAST_ALIKE or _CONSENT.search(n))
    for name in filter(_PLAIN_NAME.fullmatch, dict((+costs).most_common())):
        if name in ignored and name not in needed:
            found.ignored.append(name)
        else:
            found.needed[name] = needed.get(name, UNPROVEN)
    return found


def _told_by_name(name: str, sessions: Globs) -> str:
    if sessions.match(name.encode()) or _SESSION.search(name):
        return "its name suggests a session"
    return "its name suggests that it chooses the page" if _CHOICE.search(name) else ""


def suggests_a_choice(name: str) -> bool:
    is_session = _SESSION.search(name) is not None
    return bool(_PLAIN_NAME.fullmatch(name) and _CHOICE.search(name)) and not is_session


def names_in(facts: Facts) -> frozenset[str]:
    cookies = dict(facts.request).get("cookie", "").encode(errors="replace").decode()
    return frozenset(name.strip("= ") for name in cookies.split(";")) - {""}


def _groups(model: Model) -> dict[frozenset[str], _Group]:
    log, names = model.log, [names_in(facts) for facts in model.log.facts]
    groups = {each: _Group() for each in names}
    if not any(groups):
        return groups
    # A cached answer says nothing of what the origin makes of the request's cookies.
    is_telling = np.array([not f.request or f.result not in ("hit", "stale") for f in log.facts])
    is_whole = ~np.isin(log.statuses, (206, 304)) & (log.statuses < 499)
    rows = np.flatnonzero((log.kinds == GET) & is_whole & is_telling[log.fact_codes])
    rows = rows[log.url_codes[rows] % (len(rows) // MAX_ROWS + 1) == 0]
    causes = model.causes[rows]
    columns = (
        *(log.fact_codes[rows], log.url_codes[rows], np.isin(causes, _FOR_A_COOKIE)),
        *(log.statuses[rows], causes * np.isin(causes, _PERSONAL), log.sizes[rows]),
    )
    counts = Counter(zip(*(column.tolist() for column in columns), strict=True))
    for (facts, url, missed, *answer), count in counts.items():
        group = groups[names[facts]]
        group.answers[url][_Answer(*answer)] += count
        group.missed[url] += count * missed
    return groups


def _without(names: set[str], groups: dict[frozenset[str], _Group]) -> dict[frozenset[str], _Group]:
    """The groups that there would be if no request had these cookies."""
    merged: dict[frozenset[str], _Group] = defaultdict(_Group)
    for own, group in groups.items():
        into = merged[own - names]
        into.missed.update(group.missed)
        for url, answers in group.answers.items():
            into.answers[url].update(answers)
    return merged


def _compare(group: _Group, plain: _Group) -> _Comparison:
    found, urls, unlike_urls = _Comparison(), group.answers.keys() & plain.answers.keys(), 0
    for url in urls:
        answers = group.answers[url]
        alike = sum(count for answer, count in answers.items() if plain.has_had(url, answer))
        unlike = answers.total() - alike
        found.alike, found.unlike = found.alike + alike, found.unlike + unlike
        if unlike < UNLIKE_SHARE * alike:
            found.alike_misses += group.missed[url]
            continue
        unlike_urls += 1
        opens_it = all(answer.status in _TURNED_AWAY for answer in plain.answers[url])
        found.shows_a_change |= opens_it or unlike >= LEAST_UNLIKE
    found.shows_a_change |= unlike_urls > max(1, UNLIKE_SHARE * len(urls))
    return found
