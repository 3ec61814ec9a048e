"""Which of a log's URLs must still be fetched when a client asks for a reload.

A visitor whose reload is ignored sees an older page. A program may fail: a package manager reloads
an index, its signature and the files that it lists, and rejects an old one beside a new one.
"""

import re

import numpy as np

from loadgen.logs.log import GET
from parsicache.advice.model import Model
from parsicache.advice.plan import CODE

HABITUAL_SHARE = 0.5
"""Visitors reload now and then. A URL that is reloaded more often than this is a program's."""
MANY_RELOADS, MANY_SHARE = 10, 0.1
"""A few URLs reach that share by chance, so it counts only with so many reloads of one of them, or
with this share of all reloads among them."""

_INDEX = re.compile(
    r"/(InRelease|Release|Packages|PACKAGES|Sources|APKINDEX|[A-Z0-9]+SUMS)(\.[\w.]+)?$"
    r"|/(repomd|repodata|maven-metadata|timestamp|snapshot)\.(xml|json)(\.\w+)?$|/index\.yaml$"
    r"|\.(sig|asc|gpg|minisig|md5|sha\d+|db|m3u8|mpd)$|/info/refs$|/@v/list$"
    r"|/(dists|repodata)/|/simple/[^/]+/$|^/v2/.+/manifests/"
)
_PAGE = re.compile(r"(/[^./]*|\.(html?|php|aspx?|jsp))$")


def is_index(target: str) -> bool:
    """By its name, it lists or signs other files and is published anew with them."""
    return bool(_INDEX.search(target.partition("?")[0]))


def is_page(target: str) -> bool:
    return bool(_PAGE.search(target.partition("?")[0]))


def needed_reloads(model: Model) -> dict[str, str]:
    """The targets whose reloads must reach the origin, each with the reason."""
    log, count = model.log, len(model.log.urls)
    is_get = log.kinds == GET
    reloads = np.bincount(log.url_codes[model.causes == CODE["reload"]], minlength=count)
    hits = np.bincount(log.url_codes[is_get & (model.causes == 0)], minlength=count)
    is_habitual = (reloads > 1) & (reloads > HABITUAL_SHARE * (reloads + hits))
    if reloads[is_habitual].sum() < MANY_SHARE * reloads.sum():
        is_habitual &= reloads >= MANY_RELOADS
    whole = is_get & (log.statuses == 200)
    least, most = np.full(count, 2**62), np.zeros(count, np.int64)
    np.minimum.at(least, log.url_codes[whole], log.sizes[whole])
    np.maximum.at(most, log.url_codes[whole], log.sizes[whole])
    # A missing file counts as well if it is reloaded, since it may be published later.
    exists = is_get & (np.isin(log.statuses, (0, 200, 206, 304)) | (reloads[log.url_codes] > 0))
    codes = np.unique(log.url_codes[exists])
    needed = {}
    for code in codes[np.argsort(-reloads[codes], kind="stable")].tolist():
        target = log.urls[code].target
        if is_index(target):
            needed[target] = "is an index or a signature, which must match other files"
        elif is_habitual[code]:
            needed[target] = "is reloaded on most requests, as by a program that needs it new"
        elif reloads[code] and least[code] < most[code] and not is_page(target):
            needed[target] = "is a file that changed, and may have to match others"
    return needed
