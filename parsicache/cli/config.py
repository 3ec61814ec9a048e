import json
import os
from dataclasses import fields, replace
from pathlib import Path

import click

from parsicache.cli import console, options
from parsicache.cli.options import option
from parsicache.cli.proxy import command as proxy_command
from parsicache.cli.proxy_options import sources_of
from parsicache.config.assembly import Settings
from parsicache.config.remarks import advice_on_logins, remarks
from parsicache.config.starters import APPLICATIONS, starter_text
from policies.errors import InputError
from policies.registry import build_cache
from proxy.config.partitions import store_identity
from proxy.config.router import Router
from proxy.config.settings import ProxyConfig, RouteSettings
from proxy.http.message import Request
from proxy.http.tls import server_context
from proxy.limits import Buffers
from proxy.rules.fields import Fields
from proxy.rules.freshness import HEURISTIC_STATUSES
from proxy.rules.urls import url_parts
from proxy.stores.redis.stream import Stream
from proxy.stores.registry import open_store
from proxy.upstream.origins import client_context

_UNKNOWN_ORIGIN = "http://origin.invalid"


@click.group("config")
def command() -> None:
    """Write and check a configuration file."""


@command.command("init")
@option(
    "--origin",
    type=options.SERVER,
    multiple=True,
    required=True,
    help="The site to cache. Repeat it for several servers or, for apt, several repositories.",
)
@option(
    "--for",
    "application",
    type=click.Choice(APPLICATIONS),
    default="site",
    help="What the origin runs.",
)
def init(origin: tuple[str, ...], application: str) -> None:
    """Print a short, commented file that suits most sites, or one application."""
    click.echo(starter_text(application, origin), nl=False)


@command.command("check")
@click.argument("file", type=click.Path(path_type=Path))
@option("--explain", metavar="URL", help="Print the route and the cache key of this URL or path.")
def check(file: Path, explain: str | None) -> None:
    """Exit 0 if the proxy would take FILE, or else 2 with the key and the cause."""
    config = load_config(file)
    for origin in config.origins.values():
        client_context(origin)
    if config.tls_cert:
        server_context(config.tls_cert, config.tls_key)
    if config.access_log not in (None, "-") and not Path(str(config.access_log)).parent.is_dir():
        raise InputError(f"{file}: access_log: there is no directory for {config.access_log}")
    if config.access_log is not None and Path(config.access_log).is_dir():
        raise InputError(f"{file}: access_log: {config.access_log} is a directory")
    try:  # None of these does any I/O.
        if config.purge_group is not None:
            Stream(config.purge_group)
        build_cache(
            config.policy, config.capacity, config.budget, 0, live_limit=config.limits.max_entries
        )
        open_store(config.store, config.name, store_identity(config), Buffers(0))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    for remark in (*remarks(config), *advice_on_logins(config)):
        console.remark(remark)
    click.echo(f"{file} is valid" if explain is None else _explanation(config, explain))


def load_config(file: Path) -> ProxyConfig:
    """As `proxy --config FILE` would have it."""
    return load_settings(file).proxy_config(seed=0)


def load_settings(file: Path | None) -> Settings:
    """Its origin may be left to --origin."""
    arguments = [] if file is None else [f"--config={file}"]
    with proxy_command.make_context("proxy", arguments) as context:
        settings = sources_of(context).read()
    tables, origins = (settings.defaults, *settings.file.routes), settings.origins()
    if origins and ("default" in origins or all(t.get("origin") != "default" for t in tables)):
        return settings
    if file is not None:
        console.remark(f"{file} names no default origin, so the proxy will need --origin")
    return replace(settings, options=settings.options | {"origin": (_UNKNOWN_ORIGIN,)})


def _explanation(config: ProxyConfig, text: str) -> str:
    target, host = _target_and_host(text)
    request = Request(b"GET", target, Fields.of_lines([(b"Host", host)]), b"")
    routed = Router(config).route(request)
    route = routed.route
    if route.origin is None:
        if route.settings is not config.default_route:
            return f"route: {route.name} has no origin, so the answer is 404"
        return "route: none matches and there is no default origin, so the answer is 404"
    servers = config.origins[route.origin].servers
    lines = [
        f"route: {route.name}",
        f"origin: {route.origin} ({', '.join(servers).replace(_UNKNOWN_ORIGIN, '--origin')})",
    ]
    if route.cache:
        key, its_host, partition = url_parts(routed.url)
        lines.append(f"cache key: {os.fsdecode(its_host + key)}")
        if route.keys is not None:
            cookies = (f"the cookie {name}" for name in route.settings.key_cookies)
            lines[-1] += f", with {', '.join([*route.settings.key_headers, *cookies])}"
        lines += [f"partition: {partition.decode()}"] * bool(partition)
    else:
        lines.append("cache key: none; it is passed through (cache = false)")
    if server_name := config.origins[route.origin].server_name:
        lines.insert(2, f"server name: {server_name}")
    if not route.settings.proxy_requests:
        lines.append("a client that asks for it through the cache as its proxy gets 404")
    lines += _rules_in_force(route.settings)
    lines += [f"  tag_fields = {json.dumps(config.tag_fields)}"] * bool(config.tag_fields)
    return "\n".join(lines)


def _target_and_host(text: str) -> tuple[bytes, bytes]:
    url = os.fsencode(text).partition(b"#")[0].replace(b" ", b"%20")
    if url.startswith(b"/"):
        return url, b"localhost"
    scheme, separator, rest = url.partition(b"://")
    if not separator or scheme.lower() not in (b"http", b"https"):
        raise InputError(f"--explain takes a URL or a path that starts with /, not {text!r}")
    host = rest.partition(b"/")[0].partition(b"?")[0]
    return b"/" + rest[len(host) :].removeprefix(b"/"), host


def _rules_in_force(settings: RouteSettings) -> list[str]:
    lines, plain = [], RouteSettings()
    for name in (each.name for each in fields(settings)):
        value = getattr(settings, name)
        if name in ("name", "origin", "cache") or value == getattr(plain, name):
            continue
        if name == "request_headers":
            value = list(value)  # Their values may be secrets.
        elif name.endswith("ttl") and value.keys() == HEURISTIC_STATUSES:
            value = value[200] if len(set(value.values())) == 1 else value
        shown = f"{value:g}s" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
        lines.append(f"  {name} = {shown}")
    return lines
