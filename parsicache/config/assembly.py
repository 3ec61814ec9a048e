"""One configuration from the flags, the environment and the file, in that order of precedence."""

from dataclasses import dataclass, fields, replace
from typing import Any

from parsicache.config.file import ConfigFile, Table, read_config
from parsicache.config.kinds import checked_servers
from parsicache.config.routes import resolve_routes
from parsicache.config.schema import Schema
from parsicache.values import Address, Listen
from policies.errors import InputError
from policies.registry import default_policy
from proxy.config.settings import DEFAULT_ORIGIN, ProxyConfig
from proxy.limits import Limits
from proxy.rules.freshness import Defaults
from proxy.rules.senders import Addresses
from proxy.stores.registry import StoreConfig
from proxy.upstream.settings import OriginSettings

NEED_A_RESTART = (
    *("listen", "admin", "policy", "capacity", "budget", "seed", "name", "max_entries"),
    *("oracle", "oracle_timeout", "oracle_token", "max_query_rate", "predictor", "state"),
    "describe_requests",
    *("store", "store_prefix", "store_timeout", "memory_tier", "purge_group"),
)
_DEFAULTS_KEY = {"default_ttl": "ttl"}
"""Where `[defaults]` has another name for an option."""


@dataclass(frozen=True)
class Sources:
    """Where the settings come from. Each `read` sees the file as it is then."""

    values: Table
    """Every option, as the command line gave it or by default."""
    given: frozenset[str]
    """Those that a flag or the environment gave."""
    option_keys: Schema

    def read(self) -> "Settings":
        path = self.values["config"]
        file = ConfigFile() if path is None else read_config(path, self.option_keys)
        options = self.values | {k: v for k, v in file.options.items() if k not in self.given}
        overruled = {_DEFAULTS_KEY.get(name, name) for name in self.given - {"origin"}}
        defaults = {key: value for key, value in file.defaults.items() if key not in overruled}
        if options["oracle"] and options["state"]:
            raise InputError(
                "--state belongs to the oracle: with --oracle, give it to that process"
            )
        if options["tls_key"] and not options["tls_cert"]:
            raise InputError("--tls-key needs --tls-cert")
        if "origin" in file.options and DEFAULT_ORIGIN in file.origins:
            raise file.error("origin", "`[origins.default]` names the default origin too; keep one")
        return Settings(options, defaults, file)


@dataclass(frozen=True)
class Settings:
    options: Table
    defaults: Table
    file: ConfigFile

    def origins(self) -> dict[str, OriginSettings]:
        tables = dict(self.file.origins)
        if self.options["origin"]:
            servers = {"servers": checked_servers(self.options["origin"])}
            tables[DEFAULT_ORIGIN] = tables.get(DEFAULT_ORIGIN, {}) | servers
        shared = {"ca": self.options["origin_ca"]}
        return {name: OriginSettings(**shared | table) for name, table in tables.items()}

    def proxy_config(self, **decided: Any) -> ProxyConfig:
        """`decided` takes the place of options. Raises InputError."""
        options, origins = self.options | decided, self.origins()
        if not origins:
            raise InputError("name the site to cache with --origin URL, or in a --config file")
        listen_addresses(options)
        routes, default_route = resolve_routes(self.file, self.defaults, origins)
        merged: Table = options | {
            "origins": origins,
            "routes": routes,
            "default_route": default_route,
            "policy": options["policy"] or default_policy(options["capacity"]),
            "admin_host": options["admin"].host,
            "trusted_proxies": tuple(options["trusted_proxies"] or ()),
            "purge_from": tuple(options["purge_from"] or ()),
            "tag_fields": tuple(options["tag_fields"] or ()),
            "store": StoreConfig(
                options["store"],
                options["store_prefix"],
                options["store_timeout"],
                options["memory_tier"],
            ),
            "defaults": Defaults(options["default_ttl"], options["stale_if_error"]),
            "limits": Limits(**{field.name: options[field.name] for field in fields(Limits)}),
        }
        return ProxyConfig(**{field.name: merged[field.name] for field in fields(ProxyConfig)})


def listen_addresses(options: Table) -> list[Listen]:
    """Beside an https:// address, one without a scheme is plain. Raises InputError."""
    addresses: list[Listen] = list(dict.fromkeys(options["listen"]))
    places = [
        a.place for a in addresses if not (isinstance(a.place, Address) and a.place.port == 0)
    ]
    if repeated := [place for place in places if places.count(place) > 1]:
        raise InputError(f"listen: {repeated[0]} is given twice, in different ways")
    if any(each.proxy_protocol for each in addresses) and not options["trusted_proxies"]:
        raise InputError("listen: a proxy+ address needs trusted_proxies, which alone may connect")
    on_socket = any(each.proxy_protocol and isinstance(each.place, str) for each in addresses)
    if on_socket and not Addresses(tuple(options["trusted_proxies"])).has(b"127.0.0.1"):
        raise InputError(
            "listen: a unix socket's clients count as 127.0.0.1; put that in trusted_proxies"
        )
    if not any(each.tls for each in addresses):
        return addresses
    if not options["tls_cert"]:
        raise InputError("listen: an https:// address needs tls_cert")
    return [replace(each, tls=bool(each.tls)) for each in addresses]
