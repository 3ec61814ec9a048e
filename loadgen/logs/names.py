"""Telling a field's role from its name, however the name is spelled."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from loadgen.logs import layouts
from loadgen.traces.layout import simple

_LONGEST = 100
_is_client = re.compile(layouts.CLIENT_NAMES, re.IGNORECASE).fullmatch
_is_group = re.compile(layouts.GROUP_NAMES).fullmatch
_COMPOSED = {
    role: [re.compile(pattern).fullmatch for pattern in patterns]
    for role, patterns in layouts.COMPOSED_NAMES.items()
}
_FIELD_ROLES = {
    simple(prefix + name): f"{side}_{name}"
    for side, prefixes in layouts.FIELD_PREFIXES.items()
    for prefix in prefixes
    for name in layouts.FIELDS[side]
}


class Meaning(NamedTuple):
    rank: int
    """Of several names for one role, the lowest counts."""
    role: str
    is_composed: bool
    """The name is not listed, so its values must bear the role out."""


@lru_cache(4096)
def meanings(name: str) -> tuple[Meaning, ...]:
    """The roles that a field of this name may have. Dots lead into objects."""
    if len(name) > _LONGEST:
        return ()
    found, plain = [], simple(name)
    for role, names in layouts.NAMES.items():
        listed = names.lower().split()
        ranks = [n for n, each in enumerate(listed) if each == name.lower()]
        ranks += [n for n, each in enumerate(listed) if simple(each) == plain]
        ranks += [len(listed) + n for n, fits in enumerate(_COMPOSED.get(role, ())) if fits(plain)]
        if ranks:
            found.append(Meaning(ranks[0], role, ranks[0] >= len(listed)))
    return tuple(found)


def is_group(name: str) -> bool:
    """Whether an object of this name, such as `httpRequest`, may hold fields that have roles."""
    return len(name) <= _LONGEST and _is_group(simple(name)) is not None


def field_role(name: str) -> str | None:
    """`in_cookie` for `http_cookie`, `httpCookie` or `cs(Cookie)`, and so on."""
    return _FIELD_ROLES.get(simple(name))


def names_a_client(names: Iterable[str]) -> bool:
    return any(map(_is_client, names))


def ranked_roles(variables: Iterable[str]) -> list[tuple[str, str]]:
    """Each role that nginx's variables can fill, with the variable; for one role, the best first.

    Only listed names count: `$request_time` is a duration, which no value is at hand to show.
    """
    names = list(variables)
    listed = sorted((m.rank, m.role, n) for n in names for m in meanings(n) if not m.is_composed)
    fields = [(role, name) for name in names if (role := field_role(name))]
    return [(role, name) for _, role, name in listed] + fields
