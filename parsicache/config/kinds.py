"""The kinds of value in the file. Each reader takes what TOML gave, and raises InputError."""

import difflib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from parsicache import values
from policies.errors import InputError
from proxy.rules.forwarding import FRAMING_FIELDS
from proxy.rules.freshness import HEURISTIC_STATUSES
from proxy.rules.names import SET_BY_US, kind_of
from proxy.rules.sites import Site
from proxy.rules.spelling import path_readings
from proxy.rules.storing import NEVER_STORED

_TOKEN = r"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list",
    dict: "a table",
}


@dataclass(frozen=True)
class Kind:
    name: str
    read: Callable[[Any], Any]


def did_you_mean(given: str, known: Iterable[str]) -> str:
    """Empty if nothing is close."""
    close = difflib.get_close_matches(given.lower().replace("-", "_"), list(known), 1, 0.65)
    return f"; did you mean `{close[0]}`?" if close else ""


def expect(value: Any, *types: type) -> Any:
    if type(value) not in types:
        wanted = " or ".join(_TYPE_NAMES[each] for each in types)
        found = _TYPE_NAMES.get(type(value), "a date")
        shown = "" if isinstance(value, list | dict) else f" ({value!r:.60})"
        raise InputError(f"it must be {wanted}, not {found}{shown}")
    if isinstance(value, str) and re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value):
        raise InputError(f"{value!r:.60} has a control character; a backslash is written \\\\")
    return value


def with_unit(parse: Callable[[str], Any]) -> Callable[[Any], Any]:
    """A bare number is refused by `parse`, whose message shows the units."""
    return lambda value: parse(str(expect(value, str, int, float)))


def several(parse: Callable[[str], Any], may_be_empty: bool = True) -> Callable[[Any], Any]:
    """A list, or a single value."""

    def read(value: Any) -> tuple[Any, ...]:
        listed = [value] if isinstance(expect(value, list, str), str) else value
        if not (listed or may_be_empty):
            raise InputError("it is an empty list, which can never match or serve anything")
        return tuple(parse(expect(each, str)) for each in listed)

    return read


def checked_servers(urls: Iterable[str]) -> tuple[str, ...]:
    servers = tuple(dict.fromkeys(urls))
    if len({Site.of_url(url).base_path for url in servers}) > 1:
        raise InputError("the servers of one origin must all have the same path in their URLs")
    return servers


def _at_least(least: int) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        if expect(value, int) < least:
            raise InputError(f"it must be at least {least}")
        return int(value)

    return read


def _matching(pattern: str, problem: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if not re.fullmatch(pattern, expect(value, str)):
            raise InputError(f"{value!r} {problem}")
        return str(value)

    return read


def _glob(text: str) -> str:
    if not text:
        raise InputError("an empty pattern can never match")
    if re.search(r"\{.*,.*\}", text):
        raise InputError(f"{text!r} has braces, which a glob does not read; give a list")
    if re.search(r"^\^|\$$|\\\.|\(.*\|.*\)", text):
        raise InputError(f"{text!r} is a regular expression; give a glob, such as /static/*")
    return text


def _path(text: str) -> str:
    if not _glob(text).startswith(("/", "*")):
        raise InputError(f"{text!r} can never match: a path starts with /; did you mean `/{text}`?")
    if re.search(r"\?(?:\*|.*=)|#", text):
        raise InputError(f"{text!r} can never match: a path is matched without its query")
    if re.search(r"//|/\.\.?(?:/|$)", text):
        usual = path_readings(text.encode())[0].decode(errors="replace")
        raise InputError(f"{text!r} can never match: such a path is read as {usual!r}")
    return text


def _host(text: str) -> str:
    if re.search(r"[/\s,]", _glob(text)):
        raise InputError(f"{text!r} can never match: give a name without a scheme or a path")
    if text.startswith("."):
        raise InputError(f"{text!r} can never match; did you mean `*{text}`?")
    if not text.isascii():
        raise InputError(f"{text!r} can never match: browsers send the name in its xn-- form")
    return text


def _name(text: str) -> str:
    if re.search(r"[=;&,]", _glob(text)):
        raise InputError(f"{text!r} can never match: give each name alone, without a value")
    return text


def _followed_host(text: str) -> str:
    if not re.search(r"\w", _host(text).rpartition(":")[0] or text):
        raise InputError(f"{text!r} would let a redirect lead the proxy to any host; name them")
    return text


def _key_field(text: str) -> str:
    name = values.field_name(text).lower().encode()
    if name in FRAMING_FIELDS or kind_of(name) & SET_BY_US:
        advice = "; `preserve_host` caches each host apart" * (name == b"host")
        raise InputError(f"the origin does not get a visitor's own {text}{advice}")
    return text.strip()


def _origin_name(value: Any) -> str | None:
    return None if value is False else values.name(expect(value, str))


def _lifetimes(value: Any) -> dict[int, float]:
    if not isinstance(value, dict):
        return dict.fromkeys(HEURISTIC_STATUSES, DURATION.read(value))
    for status in value:
        if not re.fullmatch(r"[2-5]\d\d", status, re.ASCII):
            raise InputError(f"{status!r} is not a status from 200 to 599")
        if int(status) in NEVER_STORED:
            raise InputError(f"a response with status {status} is never stored")
    return {int(status): DURATION.read(lifetime) for status, lifetime in value.items()}


def _fields(value: Any) -> dict[str, str]:
    for name, text in expect(value, dict).items():
        if not re.fullmatch(_TOKEN, name):
            raise InputError(f"{name!r} is not the name of a field")
        if name.lower().encode() in FRAMING_FIELDS:
            raise InputError(f"{name} belongs to the connection, and cannot be set")
        try:
            expect(text, str)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return {name: text.strip() for name, text in value.items()}


SWITCH = Kind("true or false", lambda value: expect(value, bool))
TEXT = Kind("text", lambda value: expect(value, str))
FILE = Kind("file", TEXT.read)
NAME = Kind("name", lambda value: values.name(expect(value, str)))
ORIGIN = Kind(NAME.name, _origin_name)
COUNT = Kind("number", _at_least(1))
COUNT_FROM_ZERO = Kind("number", _at_least(0))
DURATION = Kind("duration", with_unit(values.duration))
TIMEOUT = Kind("duration", with_unit(values.timeout))
SIZE = Kind("size", with_unit(values.size))
TARGET = Kind("path", _matching(r"/[!-~]*", "is not a path such as /healthz"))
HOST = Kind("host", _matching(r"[!-~]+", "is not a host's name"))
SERVERS = Kind("URLs", lambda value: checked_servers(several(values.server_url, False)(value)))
HOSTS = Kind("globs", several(_host, may_be_empty=False))
SERVER_NAME = Kind(
    "host",
    _matching(r"(?a)[\w-]{1,63}(\.[\w-]{1,63})*|[0-9a-f:]*::[0-9a-f:]*", "is not a host's name"),
)
FOLLOWED_HOSTS = Kind("globs", several(_followed_host))
KEY_FIELDS = Kind("names", several(_key_field))
PATHS = Kind("globs", several(_path, may_be_empty=False))
NAMES = Kind("globs", several(_name))
CODINGS = Kind("names", several(_matching(r"[a-z0-9-]+|\*", "is not a coding such as gzip")))
LIFETIMES = Kind("duration, or table", _lifetimes)
FIELDS = Kind("table", _fields)
