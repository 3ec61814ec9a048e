"""The functions that `parsicache` exports."""

from collections.abc import Callable
from pathlib import Path

from loadgen.simulation.conditions import RECORDED, Conditions, Ttl
from loadgen.simulation.libcachesim import parse_simulated_policy
from loadgen.simulation.result import Result
from loadgen.simulation.simulator import Setup
from loadgen.simulation.sweep import Run, sweep
from loadgen.traces.load import load_one
from loadgen.traces.options import CITIBIKE_URL, ReadOptions
from loadgen.traces.trace import Trace
from oracle_service.predictors.checked import original_errors
from oracle_service.predictors.predictor import Predictor, PredictorContext
from oracle_service.predictors.registry import PredictorSpec, parse_predictor, spec_of_factory
from parsicache.values import duration
from policies.errors import InputError
from policies.policy import Policy
from policies.registry import DEFAULT_BUDGET, DEFAULT_POLICY, DEFAULT_SEED
from policies.spec import spec_of_class

PredictorChoice = str | Callable[[PredictorContext], Predictor] | None


def load_trace(
    source: str | Path,
    *,
    limit: int | None = None,
    format: str | None = None,
    order: str | None = None,
    month: str | int | None = None,
    member: str | None = None,
    key_column: str | int | None = None,
    size_column: str | int | None = None,
    time_column: str | int | None = None,
    header_row: int | None = None,
    delimiter: str | None = None,
    decimal_mark: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    log_format: str | None = None,
    citibike_url: str = CITIBIKE_URL,
    cache_dir: Path | None = None,
) -> Trace:
    """Read whatever the command line takes as a trace, with its options of the same names.

    Raises InputError if it cannot be read.
    """
    options = ReadOptions(
        format=format,
        order=order,
        month=None if month is None else str(month),
        member=member,
        key_column=key_column,
        size_column=size_column,
        time_column=time_column,
        header_row=header_row,
        delimiter=delimiter,
        decimal_mark=decimal_mark,
        date_order=date_order,
        encoding=encoding,
        log_format=log_format,
        citibike_url=citibike_url,
        cache_dir=cache_dir,
    )
    if limit is not None and limit < 1:
        raise InputError(f"limit must be at least 1, not {limit}")
    return load_one(str(source), options, limit)


def simulate(
    trace: Trace,
    *,
    capacity: int | str,
    policy: str | type[Policy] = DEFAULT_POLICY,
    predictor: PredictorChoice = None,
    budget: int = DEFAULT_BUDGET,
    seed: int = DEFAULT_SEED,
    analyze: bool = False,
    describe_requests: bool = False,
    history: Trace | None = None,
    warm_up: int = 0,
    ttl: str | float | None = None,
) -> Result:
    """Run one policy on a trace. Strings are spelled as on the command line.

    `predictor` may also be a class, or a function that makes one from its context. If it is not
    given, it follows the policy. Raises InputError if an argument, or their combination, makes no
    sense.
    """
    setup = Setup.of(
        parse_simulated_policy(policy)
        if isinstance(policy, str)
        else spec_of_class(policy, Policy),
        checked_trace(trace).capacity(str(capacity)),
        seed,
        predictor_spec(predictor),
        budget,
        describe_requests,
    )
    history = None if history is None else checked_trace(history)
    conditions = Conditions.of(trace, history, warm_up, None if ttl is None else parse_ttl(ttl))
    with original_errors():
        return sweep([Run(trace, setup, analyze, conditions)], jobs=1)[0]


def parse_ttl(given: str | float) -> Ttl:
    """Read a duration, a number of seconds, or `trace`. Raises InputError."""
    if isinstance(given, str):
        return RECORDED if given.strip() == RECORDED else duration(given)
    if not given >= 0:
        raise InputError(f"ttl must be 0 seconds or more, not {given}")
    return float(given)


def checked_trace(trace: object) -> Trace:
    if not isinstance(trace, Trace):
        raise InputError(f"a {type(trace).__name__} is no trace; see load_trace and Trace.of")
    return trace


def predictor_spec(predictor: PredictorChoice) -> PredictorSpec | None:
    if isinstance(predictor, str):
        return parse_predictor(predictor)
    return None if predictor is None else spec_of_factory(predictor)
