"""The functions that `parsicache` exports."""

from loadgen.result import Result
from loadgen.simulator import Setup
from loadgen.sweep import Run, sweep
from loadgen.traces.trace import Trace
from oracle_service.predictors.predictor import Predictor
from oracle_service.predictors.registry import DEFAULT_PREDICTOR, parse_predictor
from policies.policy import Policy
from policies.registry import DEFAULT_BUDGET, DEFAULT_POLICY, DEFAULT_SEED, parse_policy
from policies.spec import spec_of_class


def simulate(
    trace: Trace,
    *,
    capacity: int | str,
    policy: str | type[Policy] = DEFAULT_POLICY,
    predictor: str | type[Predictor] = DEFAULT_PREDICTOR,
    budget: int = DEFAULT_BUDGET,
    seed: int = DEFAULT_SEED,
    analyze: bool = False,
) -> Result:
    """Run one policy on a trace. Strings are spelled as on the command line.

    Raises InputError if an argument, or their combination, makes no sense.
    """
    setup = Setup.of(
        parse_policy(policy) if isinstance(policy, str) else spec_of_class(policy, Policy),
        trace.capacity(str(capacity)),
        seed,
        parse_predictor(predictor)
        if isinstance(predictor, str)
        else spec_of_class(predictor, Predictor),
        budget,
    )
    return sweep([Run(trace, setup, analyze)], jobs=1)[0]
