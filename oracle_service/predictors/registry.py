"""The predictors by name. A new one is a file and a line here; the contract tests pick it up."""

import re
from collections.abc import Callable
from functools import partial
from random import Random
from typing import cast

import numpy as np

from oracle_service.predictors.baselines import Column, Pleco, Popu
from oracle_service.predictors.checked import CheckedModel, failure
from oracle_service.predictors.clairvoyant import MeanOffline, Noisy, Perfect, Reversed
from oracle_service.predictors.learned.predictor import Learned
from oracle_service.predictors.mean import Mean
from oracle_service.predictors.predictor import Predictor, PredictorContext, Recorded, Resumable
from oracle_service.predictors.rate import Rate
from oracle_service.predictors.remote import RemoteModel, is_url, without_password
from policies import kernels
from policies.capacity import Capacity
from policies.errors import InputError
from policies.spec import Spec, parse_spec, spec_of_class

DEFAULT_PREDICTOR = "mean"
SHOWN_PREDICTOR = "rate"
"""It takes that default's place for `adaptive-query` in `demo` and compose."""

PREDICTORS: dict[str, type[Predictor]] = {
    "mean": Mean,
    "rate": Rate,
    "learned": Learned,
    "popu": Popu,
    "pleco": Pleco,
    "perfect": Perfect,
    "noisy": Noisy,
    "mean-offline": MeanOffline,
    "reversed": Reversed,
    "column": Column,
}

PredictorSpec = Spec[type[Predictor]]


def parse_predictor(text: str) -> PredictorSpec:
    """Read a predictor's name with its parameters, a plug-in's class, or a model server's URL."""
    if is_url(url := text.strip()):
        return Spec(without_password(url), RemoteModel, {"url": url})
    if re.fullmatch(r"[\w.-]+:\d+(/\S*)?", url):
        raise InputError(f"a model server is named by its whole URL, as in http://{url}")
    return parse_spec(text, "predictor", PREDICTORS, Predictor)


def spelling_of(spec: PredictorSpec) -> str:
    """The text that `parse_predictor` read. Unlike `spec.text`, it may have a password."""
    return str(spec.parameters["url"]) if spec.factory is RemoteModel else spec.text


def spec_of_factory(factory: Callable[[PredictorContext], Predictor]) -> PredictorSpec:
    """The spec of a class, or of any function that makes a predictor from its context."""
    if isinstance(factory, type):
        return spec_of_class(factory, Predictor)
    if not callable(factory):
        raise InputError(
            "a predictor is a name, a subclass of parsicache.Predictor, or a function that makes "
            f"a new one from its context for each run; it cannot be a {type(factory).__name__}"
        )
    maker = factory.func if isinstance(factory, partial) else factory
    copy = partial(factory)
    vars(copy)["clairvoyant"] = getattr(maker, "clairvoyant", False)
    return Spec(getattr(maker, "__name__", type(maker).__name__), cast(type[Predictor], copy), {})


def is_built_in(spec: PredictorSpec) -> bool:
    """Whether it is ours, and so is quick, keeps to the interface, and needs no names or times."""
    factory = spec.factory
    return factory in PREDICTORS.values() or (
        isinstance(factory, type) and issubclass(factory, Resumable)
    )


def default_predictor(policy: str, is_demo: bool = False) -> PredictorSpec:
    """The predictor for a policy, spelled as on the command line, when the user names none."""
    own = {"pooled-query": "learned"} | ({"adaptive-query": SHOWN_PREDICTOR} if is_demo else {})
    return parse_predictor(own.get(policy.partition(":")[0], DEFAULT_PREDICTOR))


def show_history(predictor: Predictor, history: Recorded, describes_requests: bool) -> None:
    """Have a new predictor observe `history`. A clairvoyant one has no use for it."""
    if predictor.context.future is not None:
        return
    if isinstance(predictor, CheckedModel):
        predictor.observe_history(history, describes_requests)
        return
    for now, (key, size, *_) in enumerate(history, 1):  # Ours keep their own clocks.
        predictor.observe(key, size, now)


def context_for(
    spec: PredictorSpec, capacity: Capacity, seed: int, future: Recorded | None
) -> PredictorContext:
    """Only a predictor that declares itself clairvoyant is handed the future."""
    clairvoyant = spec.factory.clairvoyant
    if clairvoyant and future is None:
        raise InputError(
            f"predictor {spec.text} is clairvoyant and needs the trace: run "
            "`parsicache oracle` with --trace, and point the proxy's --oracle at it"
        )
    rng = np.random.default_rng(Random(f"predictor {seed}").getrandbits(64))
    if clairvoyant and future is not None:
        return PredictorContext(capacity, rng, future.keys, future.column)
    return PredictorContext(capacity, rng)


def build_predictor(
    spec: PredictorSpec, capacity: Capacity, seed: int, future: Recorded | None = None
) -> Predictor:
    """Build the predictor for one run. A user's own comes as a `CheckedModel`."""
    context = context_for(spec, capacity, seed, future)
    if not is_built_in(spec):
        return build_checked(spec, context)
    if spec.factory is Learned and kernels.in_use():
        from oracle_service.compiled.learned import CompiledLearned

        return CompiledLearned(context)
    return spec.factory(context, **spec.parameters)


def build_checked(spec: PredictorSpec, context: PredictorContext) -> CheckedModel:
    """Build a user's own predictor. Raises InputError."""
    try:
        model = spec.factory(context, **spec.parameters)
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:
        raise failure(spec.text, "could not be built", error) from error
    if not isinstance(model, Predictor):
        raise InputError(f"{spec.text} gave a {type(model).__name__}, not a parsicache.Predictor")
    return CheckedModel(model, context, spec.text)
