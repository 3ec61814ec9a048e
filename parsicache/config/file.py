"""Reading the file, and checking each key by itself."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from parsicache.config import kinds
from parsicache.config.kinds import did_you_mean, expect
from parsicache.config.schema import DEFAULT_KEYS, ORIGIN_KEYS, ROUTE_KEYS, Key, Schema
from policies.errors import InputError

MAX_SIZE = 4 * 2**20
Table = dict[str, Any]

_SECTIONS = ("origins", "defaults", "routes")


@dataclass
class ConfigFile:
    """Its values are as the proxy takes them. Keys that the file does not have are absent."""

    name: str = ""
    options: Table = field(default_factory=dict)
    origins: dict[str, Table] = field(default_factory=dict)
    defaults: Table = field(default_factory=dict)
    routes: list[Table] = field(default_factory=list)

    def error(self, key: str, cause: object) -> InputError:
        return InputError(f"{self.name}: {key}: {cause}")


def route_label(index: int) -> str:
    return f"routes[{index + 1}]"


def read_config(path: Path, option_keys: Schema) -> ConfigFile:
    """`option_keys` are those of the top level. Raises InputError."""
    return _Reader(path, option_keys).read(_parse(path))


class _Reader:
    def __init__(self, path: Path, option_keys: Schema) -> None:
        self._file = ConfigFile(str(path))
        self._directory = path.absolute().parent
        self._option_keys = option_keys

    def read(self, document: Table) -> ConfigFile:
        file = self._file
        origins, defaults, routes = (document.pop(name, None) for name in _SECTIONS)
        if isinstance(document.get("origin"), dict):
            raise file.error("origin", "it is a URL, not a table; did you mean `[origins.NAME]`?")
        file.options = self._table(document, self._option_keys, "")
        if not isinstance(origins, dict | None):
            raise file.error("origins", "write each origin as a table, under `[origins.NAME]`")
        for name, table in (origins or {}).items():
            if not isinstance(table, dict):
                raise file.error(f"origins.{name}", "an origin is a table, `[origins.NAME]`")
            self._value(Key(kinds.NAME, ""), name, f"origins.{name!r}")
            file.origins[name] = self._table(table, ORIGIN_KEYS, f"origins.{name}")
            if "servers" not in table:
                raise file.error(f"origins.{name}", "it has no `servers`")
        if defaults is not None:
            file.defaults = self._table(defaults, DEFAULT_KEYS, "defaults")
        if not isinstance(routes, list | None):
            raise file.error("routes", "write each route under `[[routes]]`, with two brackets")
        for index, table in enumerate(routes or []):
            file.routes.append(self._table(table, ROUTE_KEYS, route_label(index)))
        return file

    def _table(self, table: object, schema: Schema, place: str) -> Table:
        try:
            given: Table = expect(table, dict)
        except InputError as error:
            raise self._file.error(place, error) from None
        found = {}
        for name, value in given.items():
            label = f"{place}.{_shown(name)}".removeprefix(".")
            if name not in schema:
                raise self._file.error(label, f"unknown key{self._advice(name, schema)}")
            found[name] = self._value(schema[name], value, label)
        return found

    def _value(self, key: Key, value: object, label: str) -> object:
        try:
            if key.kind.name == kinds.FILE.name and expect(value, str) != "-":
                value = str(self._directory / str(value))
            return key.kind.read(value)
        except InputError as error:
            raise self._file.error(label, error) from None

    def _advice(self, name: str, schema: Schema) -> str:
        homes: Mapping[str, Schema] = {
            "at the top of the file, before the first table": self._option_keys,
            "under `[defaults]` or `[[routes]]`": DEFAULT_KEYS,
            "under `[[routes]]`": ROUTE_KEYS,
            "under `[origins.NAME]`": ORIGIN_KEYS,
        }
        for home, keys in homes.items():
            if name in keys:
                return f" here; it belongs {home}"
        return did_you_mean(name, [*schema, *(_SECTIONS if schema is self._option_keys else ())])


def _parse(path: Path) -> Table:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_SIZE + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > MAX_SIZE:
        raise InputError(f"{path} is over {MAX_SIZE // 2**20} MiB, so it is no configuration")
    try:
        return tomllib.loads(text := _decoded(content))
    except UnicodeError:
        raise InputError(f"{path} is not text; save it as UTF-8") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        key = re.match(r"\s*([\w.-]+)\s*=", line)  # The value may be a secret.
        about = f", in the value of `{key[1]}`" if key else ""
        raise InputError(f"{path} is not valid TOML: {error}{about}") from None


def _decoded(content: bytes) -> str:
    """Windows saves UTF-8 with a mark, UTF-16 or its own code page, and ends lines with CR LF."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252")
    if "\0" in text:
        raise UnicodeError
    return re.sub(r"\r+\n?", "\n", text).removesuffix("\x1a")


def _shown(name: str) -> str:
    return name if re.fullmatch(r"[\w-]{1,60}", name) else f"{name!r:.60}"
