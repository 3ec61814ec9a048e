"""Options that several commands share, and the rule that each also reads the environment."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from oracle_service.predictors.registry import PREDICTORS, parse_predictor
from parsicache import values
from policies.capacity import Capacity
from policies.errors import InputError
from policies.registry import (
    DEFAULT_BUDGET,
    DEFAULT_SEED,
    MAX_BUDGET,
    POLICIES,
    parse_policy,
)
from policies.spec import split_specs

F = TypeVar("F", bound=Callable[..., Any])

ENV_PREFIX = "PARSICACHE_"


if TYPE_CHECKING:
    _ParamType = click.ParamType[Any]
else:
    _ParamType = click.ParamType  # It takes no type argument before click 8.4.


class Parsed(_ParamType):
    """A value read by one of our own parsers."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self.parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)

    def several(self) -> "Parsed":
        return Parsed(f"{self.name},...", lambda text: list(map(self.parse, split_specs(text))))


def _budget(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 9 and int(text) <= MAX_BUDGET):
        raise InputError(f"a budget is a whole number from 0 to {MAX_BUDGET}, not {text!r}")
    return int(text)


ADDRESS = Parsed("host:port", values.Address.parse)
BUDGET = Parsed("b", _budget)
CAPACITY = Parsed("capacity", Capacity.parse)
DURATION = Parsed("duration", values.duration)
FIELD_NAMES = Parsed("field,...", lambda text: list(map(values.field_name, text.split(","))))
LISTEN = Parsed("address", values.Listen.parse)
NAME = Parsed("name", values.name)
NETWORKS = Parsed("network,...", lambda text: list(map(values.network, text.split(","))))
POLICY = Parsed("policy", parse_policy)
POSITIVE = Parsed("number", values.positive)
PREDICTOR = Parsed("predictor", parse_predictor)
SERVER = Parsed("url", values.server_url)
SIZE = Parsed("size", values.size)
SIZE_OR_ZERO = Parsed("size", values.size_or_zero)
TIMEOUT = Parsed("duration", values.timeout)
TOKEN = Parsed("token", values.token)
URL = Parsed("url", values.http_url)
COUNT = click.IntRange(min=1)
RUNS = click.IntRange(1, 100_000)

POLICY_HELP = f"One of {', '.join(POLICIES)}; or module:Class."
PREDICTOR_CHOICES = (
    f"One of {', '.join(PREDICTORS)}; or module:Class; or the URL of a model server."
)
PREDICTOR_HELP = (
    f"{PREDICTOR_CHOICES} If not given, learned for pooled-query and mean for any other policy."
)


def option(flag: str, *names: str, **settings: Any) -> Callable[[F], F]:
    variable = ENV_PREFIX + flag.removeprefix("--").replace("-", "_").upper()
    return click.option(flag, *names, envvar=variable, show_default=True, **settings)


policy = option(
    "--policy",
    type=POLICY,
    help=f"{POLICY_HELP} If not given, pooled-query for a capacity in bytes, and adaptive-query "
    "for one in objects.",
)
predictor = option("--predictor", type=PREDICTOR, help=PREDICTOR_HELP)
describe_requests = option(
    "--describe-requests",
    is_flag=True,
    help="Tell your model each request's target and time, and not only a hash and a size.",
)
history = option("--history", help="A trace that the predictor sees before the first request.")
budget = option(
    "--budget", type=BUDGET, default=str(DEFAULT_BUDGET), help="Keys that one miss may ask about."
)
seed = option("--seed", type=int, default=DEFAULT_SEED, help="Seeds every random draw.")
limit = option("--limit", type=COUNT, help="Use only this many requests of the trace.")
jobs = option("--jobs", type=COUNT, help="Processes to use. All cores if not given.")
state = option(
    "--state",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save the learned model in this file, and resume from it.",
)
as_json = option("--json", "as_json", is_flag=True, help="Print JSON, and nothing else.")
supervised = click.option("--supervised", is_flag=True, hidden=True)
