"""Saying why a field that the user has named is of no use, and which would be."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from loadgen.logs.named import value_at
from policies.errors import InputError

_OPTIONS = {"target": "--key-column", "size": "--size-column", "time": "--time-column"}
_MAX_DEPTH, _MAX_LISTED = 8, 20


def unusable_field(name: str, role: str, path: str, records: list[dict[str, Any]]) -> InputError:
    option = _OPTIONS[role]
    values = (record.get(path, value_at(record, tuple(path.split(".")))) for record in records)
    value = next((each for each in values if each not in (None, "", [], {})), None)
    inner = next(_paths(value, f"{path}."), None)
    if isinstance(value, list | dict) and inner is not None:
        kind = "a list" if isinstance(value, list) else "an object"
        advice = f"name one value in it, such as {option} {inner}"
        if isinstance(value, list) and role == "target":
            advice += f", or make a record of each item first (jq -c '.{path}[] | {{key: .}}')"
        return InputError(f"{name}: field {path!r} holds {kind}; {advice}")
    if value is not None:
        what = "key" if role == "target" else role
        return InputError(
            f"{name}: the {what} at {path!r} is {str(value)[:60]!r}, which cannot be one; "
            f"name another field with {option}"
        )
    if any(path == each or each.startswith(f"{path}.") for each in _all_paths(records)):
        return InputError(f"{name}: field {path!r} is always empty; name another with {option}")
    return InputError(f"{name} has no field {path!r}{listed_fields(records)}; see {option}")


def listed_fields(records: list[dict[str, Any]]) -> str:
    """Spelled as the options take them."""
    names = list(islice(dict.fromkeys(_all_paths(records)), _MAX_LISTED))
    return f" (it has {', '.join(name[:60] for name in names)})" if names else ""


def _all_paths(records: list[dict[str, Any]]) -> Iterator[str]:
    return chain.from_iterable(map(_paths, records))


def _paths(value: Any, prefix: str = "", depth: int = 0) -> Iterator[str]:
    """To the plain values in it. The first item of a list stands for all."""
    items = {"0": value[0]} if isinstance(value, list) and value else value
    for step, inner in items.items() if isinstance(items, dict) else ():
        if inner and isinstance(inner, list | dict) and depth < _MAX_DEPTH:
            yield from _paths(inner, f"{prefix}{step}.", depth + 1)
        else:
            yield f"{prefix}{step}"
