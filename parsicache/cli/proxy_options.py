"""The options of `proxy`. Each is also a key at the top of the configuration file."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from parsicache import values
from parsicache.cli import options
from parsicache.cli.options import COUNT, DURATION, SIZE, TIMEOUT, F, option
from parsicache.config import kinds
from parsicache.config.assembly import Sources
from parsicache.config.schema import Key
from policies.capacity import format_size
from policies.errors import InputError
from proxy.limits import Limits
from proxy.reporting.log_lines import LINE_FORMATS
from proxy.stores.registry import REDIS_SCHEMES, StoreConfig

_LIMITS = Limits()
_FILE = click.Path(exists=True, dir_okay=False)
_NOT_IN_FILE = ("config", "supervised")


def _redis_url(text: str) -> str:
    """The message does not repeat it, since it may have a password."""
    if text.partition("://")[0] not in REDIS_SCHEMES:
        raise InputError("it is not a URL of Redis, such as redis://127.0.0.1:6379/0?name=shop")
    return text


_OPTIONS = [
    option(
        "--config",
        type=click.Path(path_type=Path),
        help="A TOML file of options, origins and routes. Flags and the environment win over it.",
    ),
    option(
        "--origin",
        type=options.SERVER,
        multiple=True,
        help="The site to cache: http://, https:// or unix:///path. Repeat it for several servers.",
    ),
    option(
        "--listen",
        type=options.LISTEN,
        multiple=True,
        default=["127.0.0.1:8080"],
        help="The data port: host:port, http://host:port, https://host:port or unix:///path. With "
        "proxy+ before the scheme it expects the PROXY protocol. Repeat it for several.",
    ),
    option(
        "--tls-cert",
        type=_FILE,
        help="The certificate chain (PEM) for the https:// addresses of --listen or, if there are "
        "none, for those without a scheme.",
    ),
    option("--tls-key", type=_FILE, help="Its key, unless the same file has it."),
    option("--admin", type=options.ADDRESS, default="127.0.0.1:8081", help="The admin port."),
    options.policy,
    option("--capacity", type=options.CAPACITY, default="256MiB", help="Objects (500) or bytes."),
    options.budget,
    option("--seed", type=int, help="Seeds the policy. Drawn at random if not given."),
    option(
        "--oracle",
        type=options.URL,
        help="A running oracle. Without it, one is started as a child.",
    ),
    option(
        "--oracle-timeout",
        type=TIMEOUT,
        default="20ms",
        help="The longest a miss waits for it once the origin has answered.",
    ),
    option("--oracle-token", type=options.TOKEN, help="The token that the oracle requires."),
    option(
        "--max-query-rate",
        type=options.POSITIVE,
        help="Keys asked a second, at most, on top of the budget.",
    ),
    options.predictor,
    options.describe_requests,
    options.state,
    option(
        "--allow-experiments",
        is_flag=True,
        help="Let `replay --experiment` empty the cache and start the proxy anew. The seed is then "
        "1, and the oracle's and the store's timeouts 5s, unless they are given.",
    ),
    option(
        "--store",
        default="memory",
        help="memory, or a URL: disk:///path, redis://, rediss://, unix://, redis+cluster://.",
    ),
    option(
        "--memory-tier",
        type=options.SIZE_OR_ZERO,
        default=format_size(StoreConfig.memory_tier),
        help="Memory for the bodies last read from disk or Redis. 0 turns it off.",
    ),
    option("--store-prefix", default=StoreConfig.prefix, help="The start of every Redis key."),
    option(
        "--store-timeout",
        type=TIMEOUT,
        default="250ms",
        help="The longest Redis, or a write to disk, is waited for.",
    ),
    option(
        "--name",
        type=options.NAME,
        default="proxy",
        help="Tells replicas apart in Redis and the oracle.",
    ),
    option(
        "--default-ttl", type=DURATION, default="0s", help="Lifetime where the origin gives none."
    ),
    option(
        "--stale-if-error",
        type=DURATION,
        default="0s",
        help="Default for the directive of that name.",
    ),
    option(
        "--preserve-host",
        is_flag=True,
        help="Forward the client's Host, and cache each host apart.",
    ),
    option(
        "--public-scheme",
        type=click.Choice(["http", "https"]),
        default="http",
        help="Sent as X-Forwarded-Proto, unless TLS or a trusted proxy tells the scheme.",
    ),
    option(
        "--origin-ca",
        type=_FILE,
        help="Trust these CAs (PEM) for the origin.",
    ),
    option(
        "--access-log",
        type=click.Path(readable=False),
        help="Append a line for each request; - is standard output.",
    ),
    option(
        "--access-log-format",
        type=click.Choice(list(LINE_FORMATS)),
        default="combined",
        help="Only JSON says why a request missed.",
    ),
    option(
        "--trusted-proxies",
        type=options.NETWORKS,
        help="Believe the X-Forwarded-*, X-Real-IP and Forwarded of these addresses or networks.",
    ),
    option(
        "--purge-from",
        type=options.NETWORKS,
        help="These may send PURGE or BAN to the data port. Without it, those go to the origin.",
    ),
    option(
        "--purge-group",
        type=options.Parsed("url", _redis_url),
        help="Share purges and invalidations with the proxies that have the same URL of Redis, "
        "such as redis://host/0?name=shop.",
    ),
    option(
        "--tag-fields",
        type=options.FIELD_NAMES,
        help="Response fields that name tags, beside Surrogate-Key, xkey and the like.",
    ),
    option("--admin-token", type=options.TOKEN, help="Require this token on the admin port."),
    option(
        "--max-object-size",
        type=SIZE,
        help="Larger objects are streamed, not stored. If not given, a whole one may be 16MiB in "
        "memory and as large as the capacity elsewhere, and one in slices may be of any size.",
    ),
    option(
        "--max-buffered",
        type=SIZE,
        default=format_size(_LIMITS.max_buffered),
        help="Memory for bodies on their way into the store, and as much for slow peers.",
    ),
    option(
        "--max-entries",
        type=COUNT,
        help="Evict beyond this, whatever the capacity. If not given, one for each KiB of a "
        "capacity in memory or each 4 KiB on disk, from 250,000 to 2,000,000; else 2,000,000.",
    ),
    option(
        "--max-connections",
        type=COUNT,
        default=_LIMITS.max_connections,
        help="Clients beyond this get 503.",
    ),
    option(
        "--client-timeout",
        type=TIMEOUT,
        default=f"{_LIMITS.client_timeout:g}s",
        help="For a slow or idle client.",
    ),
    option(
        "--connect-timeout",
        type=TIMEOUT,
        default=f"{_LIMITS.connect_timeout:g}s",
        help="For connecting to the origin; at most --origin-timeout.",
    ),
    option(
        "--origin-timeout",
        type=TIMEOUT,
        default=f"{_LIMITS.origin_timeout:g}s",
        help="For the origin's answer to begin.",
    ),
    option(
        "--stream-timeout",
        type=TIMEOUT,
        help="For a pause within the origin's body. If not given, an hour for an event stream "
        "or the like, and --origin-timeout for the rest.",
    ),
    option(
        "--drain-timeout",
        type=DURATION,
        default=f"{_LIMITS.drain_timeout:g}s",
        help="For requests under way at SIGTERM.",
    ),
    options.supervised,
]


def proxy_options(command: F) -> F:
    for add in reversed(_OPTIONS):
        command = add(command)
    return command


def sources_of(context: click.Context) -> Sources:
    """`context` is that of a command with these options."""
    given = frozenset(
        name
        for name in context.params
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT
    )
    keys = {
        each.name: Key(_kind_of(each), each.help or "")
        for each in context.command.params
        if isinstance(each, click.Option) and each.name and each.name not in _NOT_IN_FILE
    }
    return Sources(context.params, given, keys)


def _kind_of(flag: click.Option) -> kinds.Kind:
    """How the file gives an option's value. Numbers and switches have no quotes there."""

    def convert(value: object) -> Any:
        try:
            return flag.type.convert(value, None, None)
        except click.BadParameter as error:
            advice = kinds.did_you_mean(str(value), getattr(flag.type, "choices", ()))
            raise InputError(error.message.removesuffix(".") + advice) from None

    if flag.is_flag:
        return kinds.SWITCH
    if flag.type is options.LISTEN:
        return kinds.Kind(kinds.TEXT.name, kinds.several(convert, may_be_empty=False))
    if flag.type is options.FIELD_NAMES:
        return kinds.Kind("list", kinds.several(values.field_name))
    if flag.multiple:
        return kinds.Kind("list", kinds.several(convert))
    if flag.type is options.NETWORKS:
        return kinds.Kind("list", kinds.several(values.network))
    if isinstance(flag.type, click.types.IntParamType):
        return kinds.Kind("number", lambda value: convert(kinds.expect(value, int)))
    amounts = (options.CAPACITY, options.BUDGET, options.POSITIVE, options.SIZE_OR_ZERO, SIZE)
    if flag.type in (*amounts, DURATION, TIMEOUT):
        return kinds.Kind(flag.type.name, kinds.with_unit(convert))
    name = kinds.FILE.name if isinstance(flag.type, click.Path) else kinds.TEXT.name
    return kinds.Kind(name, lambda value: convert(kinds.expect(value, str)))
