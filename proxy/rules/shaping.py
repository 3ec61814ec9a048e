"""What a route takes out of a cacheable request.

Each function is applied before the cache key is made and before the origin is asked. So the two
always see the same request, however the origin would have parsed what was taken out.
"""

import re
from urllib.parse import unquote_to_bytes

from proxy.rules.fields import members
from proxy.rules.globs import Globs
from proxy.rules.memo import memoized

AS_SENT = (b"*",)
"""In place of a list of codings: leave `Accept-Encoding` alone."""

_RELOADING = frozenset({b"no-cache", b"max-age", b"min-fresh"})
_WEIGHT = re.compile(rb"q=([01](?:\.\d{0,3})?)")
_ANY_COOKIE_NAME = re.compile(rb"(?:^|[;,\s])([^;,\s=]+)")


class NameFilter:
    """Which parameters, or which cookies, a route lets through."""

    def __init__(self, ignore: Globs, keep: Globs | None, always: Globs | None = None) -> None:
        """With no `keep`, it allows every name that is not ignored. `always` wins over both."""
        self.drops_any = bool(ignore) or keep is not None
        self._ignore, self._keep, self._always = ignore, keep, always
        self.allows = memoized(self._allows)
        self.allows_parameter = memoized(lambda name: self._allows(parameter_name(name)))

    def _allows(self, name: bytes) -> bool:
        if self._always and self._always.match(name):
            return True
        return not self._ignore.match(name) and (self._keep is None or bool(self._keep.match(name)))


def parameter_name(parameter: bytes) -> bytes:
    """The name in `name=value`, as the origin will decode it."""
    name = parameter.partition(b"=")[0].replace(b"+", b" ")
    return unquote_to_bytes(name) if b"%" in name else name


def cookie_name(cookie: bytes) -> bytes:
    return cookie.partition(b"=")[0].strip()


def shaped_target(target: bytes, names: NameFilter, sort: bool) -> bytes:
    path, mark, query = target.partition(b"?")
    if not mark or not (sort or names.drops_any):
        return target
    allows = names.allows_parameter
    kept = [each for each in query.split(b"&") if each and allows(each.partition(b"=")[0])]
    if sort:
        kept.sort(key=parameter_name)
    return b"%b?%b" % (path, b"&".join(kept)) if kept else path


def dropped_parameters(target: bytes, names: NameFilter) -> list[bytes]:
    parameters = filter(None, target.partition(b"?")[2].split(b"&"))
    return [each for each in parameters if not names.allows_parameter(each.partition(b"=")[0])]


def split_cookies(value: bytes, names: Globs) -> tuple[bytes, bytes]:
    """Those that any server could take for one of `names`, in the order of names; and the rest."""
    chosen, others = list[bytes](), list[bytes]()
    for cookie in filter(None, map(bytes.strip, value.split(b";"))):
        (chosen if has_cookie(cookie, names) else others).append(cookie)
    return b"; ".join(sorted(chosen, key=cookie_name)), b"; ".join(others)


def shaped_cookies(value: bytes, names: NameFilter) -> bytes | None:
    """None if no cookie is left."""
    cookies = (cookie.strip() for cookie in value.split(b";"))
    return b"; ".join([c for c in cookies if c and names.allows(cookie_name(c))]) or None


def has_cookie(value: bytes, names: Globs) -> bool:
    """Some servers also split cookies at commas and spaces, or decode their names."""
    return any(
        names.match(name) or (b"%" in name and names.match(unquote_to_bytes(name)))
        for name in _ANY_COOKIE_NAME.findall(value)
    )


def without_reload(cache_control: bytes) -> bytes | None:
    """A request's `Cache-Control`, less the directives that would refuse a fresh entry."""
    kept = (
        directive
        for directive in members(cache_control)
        if directive.partition(b"=")[0].strip().lower() not in _RELOADING
    )
    return b", ".join(kept) or None


def shaped_encoding(value: bytes, codings: tuple[bytes, ...]) -> bytes:
    """Those of `codings` that an `Accept-Encoding` accepts (RFC 9110 §12.5.3)."""
    if codings == AS_SENT:
        return value
    accepts: dict[bytes, bool] = {}
    for member in members(value.lower().replace(b" ", b"").replace(b"\t", b"")):
        coding, _, parameter = member.partition(b";")
        weight = _WEIGHT.fullmatch(parameter or b"q=1")
        accepts[coding] = accepts.get(coding, True) and weight is not None and float(weight[1]) > 0
    accepted = [coding for coding in codings if accepts.get(coding, accepts.get(b"*", False))]
    if accepted:
        return b", ".join(accepted)
    return b"identity" if accepts.get(b"identity", accepts.get(b"*", True)) else value
