"""Keys whose gain depends on what no log has: bodies, cookies' values, and where redirects lead.

The model cannot weigh them, so each comes with the share of the traffic that it is about.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from loadgen.logs.log import GET, Facts
from parsicache.advice.cookies import names_in, suggests_a_choice
from parsicache.advice.model import Model
from parsicache.advice.plan import CODE
from parsicache.advice.proposals import COSTLY, MAX_COOKIES, Proposal
from parsicache.advice.reloads import is_page
from parsicache.config.assembly import Settings
from policies.capacity import readable_size
from proxy.rules.compression import is_compressible
from proxy.rules.fields import Fields
from proxy.rules.reasons import Reason

LEAST_TEXT, LEAST_TEXT_SHARE = 2**20, 0.25
LEAST_TO_COMPRESS = 1024
_TEXT_NAME = re.compile(
    r"[^?]*(?:/$|\.(?:[sx]?html?|css|m?js|json|xml|svg|txt|csv|rss|atom)(?:\?|$))", re.IGNORECASE
)
"""A directory's index, or a text file. A script or a bare name may give anything."""
_SIGNATURE = re.compile(r"X-Amz-|X-Goog-|(AWSAccessKeyId|Signature|Expires|Key-Pair-Id|Policy)$")
_LAYER = re.compile(r"^/v2/.+/blobs/")

_ACCESS_RISK = (
    "Every use of the route's entries asks the origin, so give it a route of its own if other "
    "pages are public. A URL must be the same file for all who may have it."
)
_KEY_RISK = "If such a cookie has a value of its own for each visitor, each gets an entry."
_REDIRECT_RISK = (
    "Replace the example with the hosts in these responses' Location. If a redirect changes, "
    "visitors get the old file until its lifetime ends."
)


@dataclass(frozen=True)
class Suggestion:
    proposal: Proposal
    share: float
    """Of GETs."""


def suggestions(model: Model, settings: Settings) -> list[Suggestion]:
    log = model.log
    if not log.statuses.any():  # A trace of keys says nothing of HTTP.
        return []
    tables = (settings.defaults, *settings.file.routes)
    found = []
    for find in (_text, _credentials, _signed_links, _choices, _redirects):
        for proposal, rows in find(model):
            share = float(rows.sum()) / model.requests
            heavy = log.has_sizes and log.sent[rows].sum() > COSTLY * log.sent.sum()
            is_set = any(list(proposal.keys)[-1] in table for table in tables)
            if (share >= COSTLY or heavy) and not is_set:
                found.append(Suggestion(proposal, share))
    return found


_Found = Iterator[tuple[Proposal, NDArray[np.bool_]]]
"""With the log's rows that it is about."""


def _text(model: Model) -> _Found:
    log, rows = model.log, model.plan.rows[~model.plan.is_change]
    is_text = np.array([_is_text(url.target, log.types.get(n)) for n, url in enumerate(log.urls)])
    is_plain = np.array([not _may_be_compressed(facts) for facts in log.facts])
    chosen = np.zeros(len(log.kinds), bool)
    chosen[rows] = True
    chosen &= is_text[log.url_codes] & is_plain[log.fact_codes] & (log.statuses != 206)
    chosen &= log.sizes >= LEAST_TO_COMPRESS
    sizes = np.zeros(len(log.urls), np.int64)
    np.maximum.at(sizes, log.url_codes[chosen], log.sizes[chosen])
    if log.has_sizes and (total := int(sizes.sum())) >= max(
        LEAST_TEXT, LEAST_TEXT_SHARE * model.footprint
    ):
        what = (
            f"Compress text. By their types or names, {readable_size(total)} of the "
            f"{readable_size(model.footprint)} that could be stored are pages, styles and scripts. "
            "Unless the origin compresses them already, they will take a fraction of that."
        )
        yield Proposal(what, {"compress": True}, safe=True), chosen


def _is_text(target: str, media_type: str | None) -> bool:
    """By the type that was logged, and only without one by the name."""
    if media_type is None:
        return _TEXT_NAME.match(target) is not None
    logged = unquote(media_type).encode(errors="replace")
    return is_compressible(Fields.of_lines([(b"Content-Type", logged)]))


def _may_be_compressed(facts: Facts) -> bool:
    """An origin that varies its responses is likely to compress them itself."""
    return bool(facts.variant or dict(facts.response or ()).keys() & {"vary", "content-encoding"})


def _credentials(model: Model) -> _Found:
    rows = (model.unstored == CODE[Reason.AUTHORIZATION]) & (model.log.statuses == 200)
    what = "Cache files that are asked for with credentials. The origin then only approves repeats."
    proposal = Proposal(what, {"check_access": True}, False, _ACCESS_RISK)
    yield proposal, _repeats(model.log.url_codes, rows)


def _signed_links(model: Model) -> _Found:
    log, names, unsigned = model.log, set[str](), dict[tuple[str, ...], int]()
    codes, is_signed = np.zeros(len(log.urls), np.int64), np.zeros(len(log.urls), bool)
    for number, url in enumerate(log.urls):
        path, _, query = url.target.partition("?")
        if "Signature=" in query:
            pairs = [(each.partition("=")[0], each) for each in query.split("&")]
            names.update(re.sub(r"^(X-\w+-).*", r"\1*", n) for n, _ in pairs if _SIGNATURE.match(n))
            rest = (url.host, path, *(text for name, text in pairs if not _SIGNATURE.match(name)))
            codes[number], is_signed[number] = unsigned.setdefault(rest, len(unsigned)), True
    rows = is_signed[log.url_codes] & (log.kinds == GET) & (log.statuses == 200)
    what = "Let signed links to one file share an entry. The origin then only approves repeats."
    keys = {"check_access": True, "credential_query": sorted(names)}
    if names:
        yield Proposal(what, keys, False, _ACCESS_RISK), _repeats(codes[log.url_codes], rows)


def _choices(model: Model) -> _Found:
    log = model.log
    cookies = [list(filter(suggests_a_choice, names_in(facts))) for facts in log.facts]
    has_choice = np.array([bool(own) for own in cookies])
    rows = (model.unstored == CODE[Reason.COOKIE]) & has_choice[log.fact_codes]
    names = {name for code in np.unique(log.fact_codes[rows]).tolist() for name in cookies[code]}
    what = "Cache a page for each value of the cookies whose names suggest that they choose it."
    if names:
        yield Proposal(what, {"key_cookies": sorted(names)[:MAX_COOKIES]}, False, _KEY_RISK), rows


def _redirects(model: Model) -> _Found:
    log = model.log
    paths = (url.target.partition("?")[0] for url in log.urls)
    is_file = np.array(list(map(_is_file, paths)))
    rows = np.isin(log.statuses, (302, 303, 307)) & (log.kinds == GET) & is_file[log.url_codes]
    what = "Follow the redirects by which the origin hands out files, and cache the files."
    proposal = Proposal(what, {"follow_redirects": ["files.example.com"]}, False, _REDIRECT_RISK)
    yield proposal, _repeats(log.url_codes, rows)


def _is_file(path: str) -> bool:
    return not is_page(path) or bool(_LAYER.match(path))


def _repeats(codes: NDArray[np.integer], rows: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Those of `rows` that are not the first with their code."""
    places, repeats = np.flatnonzero(rows), rows.copy()
    repeats[places[np.unique(codes[places], return_index=True)[1]]] = False
    return repeats
