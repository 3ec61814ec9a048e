"""The predictors by name. A new one is a file and a line here; the contract tests pick it up."""

from collections.abc import Sequence
from random import Random

import numpy as np

from oracle_service.predictors.clairvoyant import MeanOffline, Noisy, Perfect, Reversed
from oracle_service.predictors.learned.predictor import Learned
from oracle_service.predictors.mean import Mean
from oracle_service.predictors.predictor import Predictor, PredictorContext
from policies import kernels
from policies.capacity import Capacity
from policies.errors import InputError
from policies.keys import Key
from policies.spec import Spec, parse_spec

DEFAULT_PREDICTOR = "mean"

PREDICTORS: dict[str, type[Predictor]] = {
    "mean": Mean,
    "learned": Learned,
    "perfect": Perfect,
    "noisy": Noisy,
    "mean-offline": MeanOffline,
    "reversed": Reversed,
}

PredictorSpec = Spec[type[Predictor]]


def parse_predictor(text: str) -> PredictorSpec:
    return parse_spec(text, "predictor", PREDICTORS, Predictor)


def default_predictor(policy: str) -> PredictorSpec:
    """The predictor for a policy, spelled as on the command line, when the user names none."""
    learns = policy.partition(":")[0] == "pooled-query"
    return parse_predictor("learned" if learns else DEFAULT_PREDICTOR)


def build_predictor(
    spec: PredictorSpec, capacity: Capacity, seed: int, future: Sequence[Key] | None = None
) -> Predictor:
    """Only a predictor that declares itself clairvoyant is handed the future."""
    clairvoyant = spec.factory.clairvoyant
    if clairvoyant and future is None:
        raise InputError(
            f"predictor {spec.text} is clairvoyant and needs the trace: run "
            "`parsicache oracle` with --trace, and point the proxy's --oracle at it"
        )
    rng = np.random.default_rng(Random(f"predictor {seed}").getrandbits(64))
    context = PredictorContext(capacity, rng, future if clairvoyant else None)
    if spec.factory is Learned and kernels.in_use():
        from oracle_service.compiled.learned import CompiledLearned

        return CompiledLearned(context)
    return spec.factory(context, **spec.parameters)
