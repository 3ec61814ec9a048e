"""Lines of configuration that may be worth their while. What they gain is measured elsewhere."""

import json
import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsicache.advice.cookies import UNPROVEN, examine_cookies
from parsicache.advice.model import Model, Outcome
from parsicache.advice.parameters import Parameters
from parsicache.advice.plan import CODE
from parsicache.advice.reloads import is_index, needed_reloads
from parsicache.config.assembly import Settings
from parsicache.config.schema import DEFAULT_KEYS
from parsicache.config.starters import site_defaults
from policies.capacity import Capacity, format_size, readable_size
from proxy.rules.globs import Globs
from proxy.rules.reasons import Reason

DEFAULTS, ROUTE, TOP = "[defaults]", "[[routes]]", ""
STATIC = ("css", "js", "png", "jpg", "jpeg", "gif", "webp", "avif", "svg", "ico", "woff", "woff2")
LOGIN_COOKIES = ("wordpress_sec_*", "wp-postpass_*", "comment_author_*", "woocommerce_*")
"""Those whose names do not give them away."""
MAX_COOKIES, MAX_EXPLAINED = 20, 3
COSTLY = 0.01
"""The share of GETs that must miss for a cause before a withheld proposal is worth a word."""
COMMENT_WIDTH = 96

# How each kind of proposal can give a visitor a wrong page.
_TRACKING_RISK = (
    "The origin no longer gets these parameters. If it does read one, visitors get the page that "
    "it makes without it."
)
_ANALYTICS_RISK = (
    "The origin no longer gets these cookies with a GET. If it does read one, visitors get the "
    "page that it makes without it."
)
_COOKIE_RISK = (
    "If the origin does read a dropped cookie, visitors get the page of someone who lacks it: they "
    "may be logged out, lose a choice, or see a banner again. Search the site's code for each name."
)
_PARAMETER_RISK = (
    "Equal sizes are no proof. If it selects the content or a version of it, every visitor gets "
    "the same page, whichever they asked for."
)
_ORDER_RISK = "If the origin reads the order, or checks a signature over it, it answers wrongly."
_LIFETIME_RISK = (
    "After an edit, visitors get the old page for up to 5 minutes unless it is purged. A page that "
    "depends on the visitor's address, device or language, and has no Vary, is shown to everybody."
)
_INDEX_RISK = " An old package index may not match its signature or the files that it lists."
_RELOAD_RISK = (
    "After a change, a reload gives the old copy until it expires or is purged. A client that "
    "needs several files to match, as a package manager does, may get old and new ones, and fail."
)
_SET_COOKIE_RISK = (
    "A session that begins with such a file is lost, and a file that is made for one visitor, "
    "such as a captcha, is shown to others."
)


@dataclass(frozen=True)
class Proposal:
    what: str
    keys: dict[str, Any]
    """As they are written in the file."""
    safe: bool
    """Otherwise the operator must judge the risk."""
    risk: str = ""
    """How it can give a wrong page. Empty only if it cannot."""
    table: str = DEFAULTS
    combines: bool = False
    """It lifts one of several obstacles that a request may have, so alone it may gain nothing."""
    parts: tuple["Proposal", ...] = ()
    """If it was put together from others."""

    def applied_to(self, settings: Settings) -> Settings:
        read = {
            name: DEFAULT_KEYS[name].kind.read(value) if name != "path" else tuple(value)
            for name, value in self.keys.items()
        }
        if self.table == ROUTE:
            return replace(
                settings, file=replace(settings.file, routes=[*settings.file.routes, read])
            )
        return replace(settings, defaults=settings.defaults | read)

    @property
    def lines(self) -> str:
        """A key's risk is a comment above it, so that it is copied with it."""
        risks, lines = _risks_by_key(self.parts or [self]), [self.table] * bool(self.table)
        for name, value in self.keys.items():
            lines += [comment(f"Risk: {risks[name]}")] if name in risks else []
            lines.append(f"{name} = {json.dumps(value)}")
        return "\n".join(lines)


def comment(text: str) -> str:
    lines = textwrap.wrap(text, COMMENT_WIDTH, break_on_hyphens=False, break_long_words=False)
    return "\n".join(f"# {line}" for line in lines)


def together(what: str, parts: Sequence[Proposal]) -> Proposal:
    keys: dict[str, Any] = {}
    for name, value in (pair for part in parts for pair in part.keys.items()):
        is_list = isinstance(value, list)
        keys[name] = list(dict.fromkeys([*keys.get(name, ()), *value])) if is_list else value
    safe, risk = all(part.safe for part in parts), " ".join(_risks_by_key(parts).values())
    return Proposal(what, keys, safe, risk, parts=tuple(parts))


def _risks_by_key(proposals: Sequence[Proposal]) -> dict[str, str]:
    """Where two set the same key, the risk of the one that is not safe covers the other's."""
    ordered = sorted(proposals, key=lambda each: not each.safe)
    return {list(each.keys)[-1]: each.risk for each in ordered if each.risk}


def more_room(capacity: Capacity) -> Proposal:
    return Proposal("Give it more room.", {"capacity": str(capacity)}, safe=True, table=TOP)


class Proposer:
    def __init__(self, model: Model, outcome: Outcome, settings: Settings) -> None:
        self.proposals: list[Proposal] = []
        self.withheld: list[str] = []
        """Why there is no proposal for some cause of many misses."""
        self._model, self._misses, self._settings = model, outcome.misses, settings
        self._starter = site_defaults()
        self._for_parameters()
        self._for_cookies()
        self._for_lifetimes()
        self._for_reloads()
        self._for_answers()

    def _for_parameters(self) -> None:
        parameters, tracking = Parameters(self._model), self._starter["ignore_query"]
        if found := _matching(tracking, parameters.names):
            what = "Drop tracking parameters, which split one page into many."
            keys = self._added("ignore_query", found)
            self.proposals.append(Proposal(what, keys, True, _TRACKING_RISK, combines=True))
        for name in parameters.seemingly_unused(_globs(tracking)):
            what = f"Drop the parameter `{name}`. Answers that differ only in it have equal sizes."
            keys = self._added("ignore_query", [name])
            self.proposals.append(Proposal(what, keys, False, _PARAMETER_RISK))
        if parameters.come_in_several_orders():
            what = "Sort parameters by name, since they come in several orders."
            self.proposals.append(Proposal(what, {"sort_query": True}, False, _ORDER_RISK))

    def _for_cookies(self) -> None:
        analytics, own = self._starter["ignore_cookies"], self._settings.defaults
        sessions = [*LOGIN_COOKIES, *own.get("bypass_cookies", ())]
        cookies = examine_cookies(self._model, _globs(analytics), _globs(sessions, True))
        if found := _matching(analytics, map(str.encode, cookies.analytics)):
            what = "Drop analytics cookies, which are meant for scripts in the browser."
            keys = self._added("ignore_cookies", found)
            self.proposals.append(Proposal(what, keys, True, _ANALYTICS_RISK, combines=True))
        if cookies.ignored:
            what = "Drop cookies that cause misses, and seem to change no page."
            keys = self._added("ignore_cookies", cookies.ignored[:MAX_COOKIES])
            self.proposals.append(Proposal(what, keys, False, _COOKIE_RISK, combines=True))
        if self._is_costly(Reason.COOKIE):
            needed = list(cookies.needed.items())[:MAX_EXPLAINED]
            for name, why in needed:
                how = f' If it changes no page, add ignore_cookies = ["{name}"].' * (
                    why == UNPROVEN
                )
                self.withheld.append(f"Dropping the cookie `{name}`: {why}.{how}")

    def _for_lifetimes(self) -> None:
        # A request with a cookie is refused for that, before its answer's lifetime is looked at.
        causes = self._misses.keys() & {Reason.NO_FRESHNESS, Reason.COOKIE}
        if causes and "ttl" not in self._settings.defaults:
            log, lacking = self._model.log, np.isin(self._model.unstored, [CODE[c] for c in causes])
            urls = np.unique(log.url_codes[lacking]).tolist()
            risk = _LIFETIME_RISK + _INDEX_RISK * any(is_index(log.urls[n].target) for n in urls)
            what = "Give a lifetime of 5 minutes where the origin gives none."
            self.proposals.append(Proposal(what, {"ttl": "5m"}, False, risk, combines=True))

    def _for_reloads(self) -> None:
        if "reload" not in self._misses:
            return
        keys: dict[str, Any] = {"ignore_reload": True}
        if not (needed := needed_reloads(self._model)):
            what = "Answer reloads from the cache."
            self.proposals.append(Proposal(what, keys, False, _RELOAD_RISK))
            return
        if self._is_costly("reload"):
            target, why = next(iter(needed.items()))
            self.withheld.append(f"Answering all reloads from the cache: {target[:200]} {why}.")
        endings = {target.partition("?")[0].rpartition(".")[2] for target in needed}
        if paths := [f"*.{ending}" for ending in STATIC if ending not in endings]:
            what = "Answer reloads of static files from the cache."
            self.proposals.append(
                Proposal(what, {"path": paths} | keys, False, _RELOAD_RISK, ROUTE)
            )

    def _for_answers(self) -> None:
        if Reason.TOO_LARGE in self._misses:
            sizes = self._model.log.sizes[self._model.unstored == CODE[Reason.TOO_LARGE]]
            limit = 2 ** math.ceil(math.log2(max(int(sizes.max()), 1024)))
            what = f"Store objects of up to {readable_size(limit)}."
            self.proposals.append(Proposal(what, {"max_object_size": format_size(limit)}, True))
        if Reason.SET_COOKIE in self._misses:
            what = "Drop Set-Cookie from static files, so that they can be stored."
            keys = {"path": [f"*.{ending}" for ending in STATIC], "drop_set_cookie": True}
            self.proposals.append(Proposal(what, keys, False, _SET_COOKIE_RISK, ROUTE))

    def _is_costly(self, cause: str) -> bool:
        return self._misses.get(cause, 0) >= COSTLY * self._model.requests

    def _added(self, key: str, patterns: list[str]) -> dict[str, Any]:
        return {key: list(dict.fromkeys([*self._settings.defaults.get(key, ()), *patterns]))}


def _globs(patterns: Iterable[str], ignore_case: bool = False) -> Globs:
    return Globs(map(str.encode, patterns), ignore_case)


def _matching(patterns: list[str], names: Iterable[bytes]) -> list[str]:
    found = list(filter(_globs(patterns).match, names))
    return [each for each in patterns if any(map(_globs([each]).match, found))]
