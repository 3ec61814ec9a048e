"""What the proxy's own rules make of one kind of logged request and its answer."""

from dataclasses import dataclass

from loadgen.logs.log import Facts
from proxy.config.route import Route
from proxy.rules.fields import MAX_SECONDS, Fields, format_date, seconds
from proxy.rules.freshness import HEURISTIC_STATUSES
from proxy.rules.names import COOKIE
from proxy.rules.reasons import Reason
from proxy.rules.reuse import request_directives
from proxy.rules.storing import terms_of, why_not_store, without_set_cookie
from proxy.rules.vary import variant_of

FOREVER = float(MAX_SECONDS)
"""The lifetime that is assumed where the log and the route give none."""

_NOW = 2_000_000_000
_PARTS_OF_A_200 = (206, 304)
# What a row of our own log says of its own request, whatever is in the cache.
_NEVER_A_HIT = (
    *("purged", "reload", "collapsed", "vanished", "rules", "overtaken"),
    *("access-check", "out-of-touch"),
)
_OUR_OWN_FAULTS = (Reason.BUFFERS_FULL, Reason.STORE_FULL, Reason.STORE_UNAVAILABLE)


@dataclass(frozen=True, slots=True)
class Judgement:
    unstored: str = ""
    """Why the answer cannot be stored."""
    missed: str = ""
    """Why the request is no hit even if its answer is cached and fresh."""
    variant: str = ""
    lifetime: float = FOREVER
    """NaN if it is that of the URL's other answers."""
    grace: float = FOREVER
    """How long after its lifetime it is still worth its room."""
    stale_window: float = 0
    """How long after its lifetime it is served while it is refreshed."""
    was_hit: bool = False
    was_too_large: bool | None = None
    """None unless it is from our own log."""


class Judge:
    def __init__(self, facts: list[Facts]) -> None:
        variants = [each.variant for each in facts if each.variant and not each.request]
        self._plain_variants = dict.fromkeys(variants)
        """In our own log, the variants of requests that had no cookie."""

    def judge(self, route: Route, status: int, facts: Facts) -> Judgement:
        lines = [(name.encode(), _encoded(value)) for name, value in facts.request]
        shaped, passes = route.shaped_fields(Fields.of_lines(lines))
        if route.origin is None or passes:
            return Judgement(passes or "error")
        if facts.result:
            return self._as_we_logged_it(route, status, facts, shaped)
        status = 200 if status in _PARTS_OF_A_200 else status
        lines = _logged(facts).lines
        if facts.response is None or facts.lacks_cache_control:
            lines += _assumed(route, status).lines
        return _by_the_rules(route, status, Fields.of_lines(lines), shaped)

    def _as_we_logged_it(
        self, route: Route, status: int, facts: Facts, shaped: Fields
    ) -> Judgement:
        """The proxy has judged it already. Only a rule that it may have lacked can change that."""
        reason, rules = facts.reason, route.defaults
        lost_its_cookies = bool(facts.request) and not shaped.traits & COOKIE
        if facts.lifetime is None:
            return _as_we_refused_it(route, status, facts, shaped)
        if reason in _OUR_OWN_FAULTS:
            return Judgement(reason)
        variant = facts.variant
        if lost_its_cookies and variant and variant not in self._plain_variants:
            variant = next(iter(self._plain_variants), "plain")  # It varied on the cookies.
        missed = "stale" if facts.result == "stale" else reason * (reason in _NEVER_A_HIT)
        can_be_validated = "etag" in dict(facts.response or ())
        stored_status = 200 if status in _PARTS_OF_A_200 else status
        lifetime = rules.forced_by_status.get(stored_status, facts.lifetime)
        window = rules.grace_while_revalidate if lifetime else 0
        return Judgement(
            missed="" if missed == "reload" and route.settings.ignore_reload else missed,
            variant=variant,
            lifetime=lifetime,
            grace=FOREVER if can_be_validated else max(rules.grace_if_error, window),
            stale_window=window,
            was_hit=facts.result == "hit",
            was_too_large=reason == Reason.TOO_LARGE,
        )


def _as_we_refused_it(route: Route, status: int, facts: Facts, shaped: Fields) -> Judgement:
    """Judges anew an answer that the proxy did not store, if this route lifts the reason."""
    reason, rules = facts.reason, route.defaults
    granted = status in rules.ttl_by_status or status in rules.forced_by_status
    if reason == Reason.COOKIE and facts.request and not shaped.traits & COOKIE:
        whole = 200 if status in _PARTS_OF_A_200 else status
        judged = _by_the_rules(route, whole, _logged(facts), shaped)
        # The log lacks what a lifetime is guessed from, but other requests may show it.
        is_unknown = judged.unstored == Reason.NO_FRESHNESS
        return Judgement(lifetime=float("nan")) if is_unknown else judged
    if (reason == Reason.SET_COOKIE and route.drop_set_cookie) or (
        reason in (Reason.NO_FRESHNESS, Reason.STATUS) and (granted or rules.ttl)
    ):
        return _by_the_rules(route, status, _logged(facts), shaped)
    return Judgement(reason or "error")


def _by_the_rules(route: Route, status: int, response: Fields, shaped: Fields) -> Judgement:
    if route.drop_set_cookie:
        response = without_set_cookie(response)
    terms = terms_of(status, response, route.defaults, _NOW)
    fresh = terms.lifetime.starting(_NOW, _NOW)
    if reason := why_not_store(shaped, terms, fresh, _NOW, route.traits_of(shaped)):
        return Judgement(reason)
    names, wants = terms.vary, request_directives(shaped)
    if b"cookie" in names and shaped.traits & COOKIE:
        return Judgement(Reason.COOKIE)  # Its variant would be one visitor's own.
    reloads = b"no-cache" in wants or seconds(wants.get(b"max-age")) == 0
    return Judgement(
        missed="reload" * reloads,
        variant=variant_of(names, shaped).decode("latin-1"),
        lifetime=fresh.expires - fresh.born,
        grace=FOREVER if terms.has_validator else fresh.usable_until - fresh.expires,
        stale_window=fresh.while_revalidate,
    )


def _assumed(route: Route, status: int) -> Fields:
    """Where the operator gives a lifetime, the origin is taken to give none."""
    rules = route.defaults
    if status not in HEURISTIC_STATUSES or status in rules.ttl_by_status or rules.ttl:
        return Fields.of_lines([])
    return Fields.of_lines([(b"Cache-Control", b"max-age=%d" % FOREVER)])


def _logged(facts: Facts) -> Fields:
    lines = []
    for name, value in facts.response or ():
        is_date = name in ("expires", "last-modified")
        text = format_date(_NOW + max(-_NOW, min(int(float(value)), _NOW))) if is_date else None
        lines.append((name.encode(), text or _encoded(value)))
    return Fields.of_lines(lines)


def _encoded(text: str) -> bytes:
    return text.encode(errors="replace")
