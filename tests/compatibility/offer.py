"""What a version of parsicache offers to programs, as one line of text for each thing.

`record.py` runs it on a release, and the tests run it on the code as it is now.
"""

import inspect
import json
import re
import urllib.error

import click
from prometheus_client.parser import text_string_to_metric_families

import parsicache
from parsicache.cli.main import cli as commands
from parsicache.cli.proxy_options import sources_of
from parsicache.config import schema
from tests.support.processes import cli_json, eventually, fetch

TRACE = "synthetic:requests=300,stations=60"


def flags(group=commands, path="parsicache"):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from flags(command, f"{path} {name}")
        for each in command.params:
            if isinstance(each, click.Argument):
                yield f"argument: {path} {name} {each.metavar or each.name.upper()}"
            elif not each.hidden:
                start = f"flag: {path} {name} {each.opts[0]}"
                yield f"{start}{'' if each.is_flag else ' VALUE'}, or {each.envvar}"
                yield from [f"{start} may be left out"] * (not each.required)
                yield from (f"{start} {choice}" for choice in getattr(each.type, "choices", ()))


def configuration_keys():
    proxy = commands.get_command(click.Context(commands), "proxy")
    tables = {
        "": sources_of(proxy.make_context("proxy", [])).option_keys,
        "origins.": schema.ORIGIN_KEYS,
        "defaults.": schema.DEFAULT_KEYS,
        "routes.": schema.ROUTE_KEYS,
    }
    for table, keys in tables.items():
        yield from (f"key: {table}{name} takes {key.kind.name}" for name, key in keys.items())


def python_names():
    for name in parsicache.__all__:
        thing = getattr(parsicache, name)
        yield f"python: {name}"
        if inspect.isfunction(thing):
            for place, each in enumerate(inspect.signature(thing).parameters.values()):
                by_place = f" at {place}" * (each.kind is each.POSITIONAL_OR_KEYWORD)
                yield f"python: {name} takes {each.name}{by_place}"
        elif name in ("Policy", "Predictor"):
            yield f"python: {name} requires only {sorted(thing.__abstractmethods__)}"
            for member, value in inspect.getmembers(thing, inspect.isfunction):
                if not member.startswith("_"):
                    parameters = ", ".join(inspect.signature(value).parameters)
                    yield f"python: {name}.{member}({parameters})"
    trace = parsicache.Trace.of("abcab", sizes=dict.fromkeys("abc", 5), name="t")
    result = parsicache.simulate(trace, capacity=2, analyze=True)
    for name in ("name", "format", "skipped", "notes"):
        yield from [f"python: Trace.{name}"] * hasattr(trace, name)
    yield from (f"python: Result.{name}" for name in result.as_dict() if hasattr(result, name))


def fields(what, document):
    """The paths of the keys in a JSON document."""
    if isinstance(document, list):
        for item in document:
            yield from fields(f"{what}[]", item)
    elif isinstance(document, dict):
        for key, value in document.items():
            if not key.isdigit():  # Those are data, such as the lengths of chains.
                yield f"{what}.{key}"
                yield from fields(f"{what}.{key}", value)


def names_of(kind):
    """The policies or the predictors, as `simulate --help` lists them."""
    simulate = commands.get_command(click.Context(commands), "simulate")
    (text,) = (each.help for each in simulate.params if each.opts == [f"--{kind}"])
    return text.partition("One of ")[2].partition(";")[0].split(", ")


def reports():
    yield from (f"{kind}: {name}" for kind in ("policy", "predictor") for name in names_of(kind))
    yield from fields("json: simulate", cli_json("simulate", TRACE, "--capacity", 20, "--analyze"))
    yield from fields("json: trace info", cli_json("trace", "info", TRACE))
    yield from fields("json: demo", cli_json("demo", "--trace", TRACE, "--capacity", 20))


def routes(service, url, paths):
    for method, path in map(str.split, paths):
        try:
            body = fetch(url + path, method)
        except urllib.error.HTTPError:
            continue
        yield f"route: {service} {method} {path}"
        if path == "/metrics":
            for family in text_string_to_metric_families(body):
                for sample in family.samples if family.name.startswith("parsicache_") else ():
                    labels = ",".join(sorted(f"{k}={v}" for k, v in sample.labels.items()))
                    yield f"metric: {service} {family.type} {sample.name} {labels}".strip()
        elif body.startswith("{"):
            yield from fields(f"json: {service} {path.partition('?')[0]} ", json.loads(body))


def live_services(processes):
    origin, oracle = processes.parsicache("origin"), processes.parsicache("oracle")
    log = processes.directory / "access.json"
    logging = ("--access-log", log, "--access-log-format", "json")
    proxy = processes.proxy(origin.url, "--oracle", oracle.url, "--capacity", 20, *logging)
    yield from fields("json: replay", cli_json("replay", TRACE, "--target", proxy.url))
    eventually(lambda: proxy.stats()["oracle"]["observed_accesses"] == 300)
    common = ["GET /healthz", "GET /metrics", "GET /stats"]
    queries = ("url=/a", "prefix=/a", "all=true", "tag=a", "host=a", "soft=true&url=/a")
    purges = [f"POST /purge?{query}" for query in queries]
    yield from routes("oracle", oracle.url, common)
    yield from routes("admin", proxy.admin, ["GET /", "GET /costs", *common, *purges])
    yield from routes("origin", origin.url, ["GET /healthz", "GET /objects/a"])
    eventually(lambda: log.read_text().count("\n") == 300)
    yield from fields("json: access log", json.loads(log.read_text().splitlines()[0]))
    yield from fields("json: advise", cli_json("advise", log))


def everything(processes):
    live = (re.sub(r"127\.0\.0\.1:\d+", "ADDRESS", line) for line in live_services(processes))
    return {*flags(), *configuration_keys(), *python_names(), *reports(), *live}
