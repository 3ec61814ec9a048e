"""The `name:parameter=value,...` notation shared by policies, predictors and trace generators.

A thing's parameters are the keyword-only arguments of its constructor, typed by their defaults.
"""

import difflib
import importlib
import inspect
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from policies.errors import InputError

T = TypeVar("T", bound=Callable[..., Any])
Value = bool | int | float | str

_OUR_PACKAGES = ("policies", "oracle_service", "loadgen", "proxy")
_SEPARATOR = re.compile(r",|:(?=\s*\w+\s*=|$)")
"""A colon separates parameters only where the next one's name follows, so a value may be a URL."""
SWITCHES = {"true": True, "on": True, "yes": True, "1": True}
SWITCHES |= {"false": False, "off": False, "no": False, "0": False}


@dataclass(frozen=True)
class Spec(Generic[T]):
    """A constructor with the parameters that the user chose for it."""

    text: str
    factory: T
    parameters: Mapping[str, Value] = field(hash=False)


def split_specs(text: str) -> list[str]:
    """Split a comma-separated list, keeping `name:a=1,b=2` in one piece."""
    specs: list[str] = []
    for piece in (piece.strip() for piece in text.split(",")):
        if specs and "=" in piece and ":" not in piece.partition("=")[0] and "=" in specs[-1]:
            specs[-1] += "," + piece
        else:
            specs.append(piece)
    return specs


def parse_spec(text: str, kind: str, known: Mapping[str, T], base: type | None = None) -> Spec[T]:
    """Look `text` up in `known` or, given a `base`, import `module:Class` as a subclass of it."""
    name, _, rest = text.strip().partition(":")
    attribute, _, after = rest.partition(":")
    if base is not None and attribute.isidentifier() and name not in known:
        factory: T = _import_subclass(name, attribute, kind, base)
        rest = after
    elif name in known:
        factory = known[name]
    else:
        close = difflib.get_close_matches(name.lower(), known, n=1)
        hint = f" (did you mean {close[0]}?)" if close else ""
        raise InputError(f"unknown {kind} {name!r}{hint}; choose from {', '.join(known)}")
    return Spec(text.strip(), factory, parse_parameters(rest, defaults(factory), f"{kind} {name}"))


def spec_of_class(factory: T, base: type) -> Spec[T]:
    name = getattr(factory, "__name__", repr(factory))
    return Spec(name, _checked(factory, name, base), {})


def defaults(factory: Callable[..., Any]) -> dict[str, Value]:
    parameters = inspect.signature(factory).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def parse_parameters(text: str, allowed: Mapping[str, Value], owner: str) -> dict[str, Value]:
    """Reads `a=1,b=2`. `allowed` has each parameter's default, which gives its type."""
    chosen: dict[str, Value] = {}
    for pair in filter(None, _SEPARATOR.split(text)):
        name, equals, value = (part.strip() for part in pair.partition("="))
        if name not in allowed:
            has = f"it has {', '.join(allowed)}" if allowed else "it has none"
            raise InputError(f"{owner} has no parameter {name!r}; {has}")
        if not equals:
            raise InputError(f"{owner}: write {name}=VALUE")
        chosen[name] = _convert(value, allowed[name], f"{owner}: {name}")
    return chosen


def _convert(text: str, default: Value, what: str) -> Value:
    if isinstance(default, bool):
        if text.lower() not in SWITCHES:
            raise InputError(f"{what} must be true or false, not {text!r}")
        return SWITCHES[text.lower()]
    if not isinstance(default, int | float):
        return text
    try:
        number = type(default)(text)
        if math.isfinite(number):
            return number
    except (ValueError, OverflowError):
        pass
    wanted = "a whole number" if isinstance(default, int) else "a number"
    raise InputError(f"{what} must be {wanted}, not {text!r}")


def _import_subclass(module: str, attribute: str, kind: str, base: type) -> Any:
    what = f"{kind} {module}:{attribute}"
    if "/" in module or module.endswith(".py"):
        raise InputError(f"{what}: name a module, as in mine:{attribute}, and not a file")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        if module in _OUR_PACKAGES:
            taken = f"{module!r} is one of parsicache's own packages, so rename your module"
            raise InputError(f"cannot load {what}: {taken}") from error
        raise InputError(f"cannot load {what}: {type(error).__name__}: {error}") from error
    return _checked(found, what, base)


def _checked(found: Any, what: str, base: type) -> Any:
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{what} is not a subclass of parsicache.{base.__name__}")
    if inspect.isabstract(found):
        missing = ", ".join(sorted(vars(found)["__abstractmethods__"]))
        raise InputError(f"{what} does not define {missing}")
    return found
