"""Writes reference.md from the code: `python -m docs.generate`."""

import json
from pathlib import Path

import click

from oracle_service.metrics import ORACLE_METRICS
from parsicache.cli.main import cli
from parsicache.config.assembly import NEED_A_RESTART
from parsicache.config.schema import ORIGIN_KEYS, ROUTE_KEYS
from proxy.admin.metrics import PROXY_METRICS
from proxy.config.settings import RouteSettings
from proxy.upstream.settings import OriginSettings

OUTPUT = Path(__file__).with_name("reference.md")
START = """# Reference

Generated from the code by `python -m docs.generate`.

Every option also reads `PARSICACHE_<OPTION>` from the environment: `--oracle-timeout` is
`PARSICACHE_ORACLE_TIMEOUT`. A duration has a unit (`20ms`, `5s`, `1h`), as has a size (`16MiB`).
`PARSICACHE_KERNELS=off` turns [the compiled kernels](install.md#the-compiled-kernels) off.
Wrong input exits 2 with one message. With `--json`, standard output holds JSON alone.
"""


def commands(group=cli, path="parsicache"):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from commands(command, f"{path} {name}")
        else:
            yield f"{path} {name}", command


def option_rows(command):
    rows = []
    for option in command.params:
        if isinstance(option, click.Option) and not option.hidden:
            value = option.default[0] if isinstance(option.default, list) else option.default
            plain = isinstance(value, str | int) and not option.is_flag
            default = "required" if option.required else f"`{value}`" if plain else ""
            choices = getattr(option.type, "choices", ())
            listed = f" One of {', '.join(f'`{c}`' for c in choices)}." if choices else ""
            rows.append(f"| `{option.opts[0]}` | {default} | {option.help}{listed} |")
    return rows


def table(header, rows):
    return [f"| {' | '.join(header)} |", "|" + " --- |" * len(header), *rows, ""]


def key_rows(schema, unset):
    """`unset` has the values that hold where the file gives none."""
    for name, key in schema.items():
        value = None if name in ("name", "origin") else getattr(unset, name)
        shown = f'"{value:g}s"' if isinstance(value, float) else json.dumps(value or None)
        default = f"`{shown}`" if value else ""
        yield f"| `{name}` | {key.kind.name} | {default} | {key.help} |"


def file_reference():
    header = ("key", "kind", "default", "meaning")
    restart = ", ".join(f"`{name}`" for name in NEED_A_RESTART)
    return [
        "## The configuration file",
        "",
        "At its top stands any option of [`proxy`](#parsicache-proxy), with `_` for `-`.",
        f"These take effect only at a restart: {restart}.",
        "",
        "A key that takes several values takes a list, or one value by itself. A relative path is",
        "read from the file's own directory. [operating.md](operating.md) has examples.",
        "",
        "### `[origins.NAME]`",
        "",
        *table(header, key_rows(ORIGIN_KEYS, OriginSettings(()))),
        "### `[[routes]]` and `[defaults]`",
        "",
        "`[defaults]` takes every key but `name`, `host` and `path`.",
        "",
        *table(header, key_rows(ROUTE_KEYS, RouteSettings())),
    ]


def render():
    found = dict(commands())
    header = ("option", "default", "meaning")
    both = (set(option_rows(found[f"parsicache {name}"])) for name in ("oracle", "trace convert"))
    shared = {row for row in set.intersection(*both) if "`--limit`" not in row}
    lines = [START]
    for name, command in found.items():
        usage = " ".join(
            p.metavar or p.name.upper() for p in command.params if isinstance(p, click.Argument)
        )
        rows = option_rows(command)
        reads = shared <= set(rows)
        also = " It also takes the [trace options](#trace-options)." * reads
        lines += [f"## {name} {usage}".strip(), "", command.help + also, ""]
        lines += table(header, [row for row in rows if not (reads and row in shared)])
    lines += ["## Trace options", ""]
    lines += table(
        header, [row for row in option_rows(found["parsicache oracle"]) if row in shared]
    )
    lines += [
        *file_reference(),
        "## Metrics",
        "",
        "Each of the oracle's has a `proxy` label: the `--name` of the proxy it is about.",
        "",
    ]
    for service, metrics in (("The proxy's", PROXY_METRICS), ("The oracle's", ORACLE_METRICS)):
        rows = [
            f"| `{m.name}{'{' + m.label + '}' if m.label else ''}` | {m.kind} | {m.help} |"
            for m in metrics
        ]
        lines += [f"### {service}", "", *table(("metric", "type", "meaning"), rows)]
    return "\n".join(lines)


if __name__ == "__main__":
    OUTPUT.write_text(render())
