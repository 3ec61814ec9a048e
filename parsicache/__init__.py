"""An HTTP caching proxy that evicts on a budget of predictions.

The names below are the whole Python API. Every other module may change in any release.
"""

import importlib
from typing import TYPE_CHECKING

from parsicache.shadowing import shadowing_problem

if TYPE_CHECKING:
    from loadgen.simulation.result import Result
    from loadgen.traces.trace import Request, Trace
    from oracle_service.predictors.predictor import Predictor, PredictorContext
    from parsicache.api import load_trace, simulate
    from parsicache.mapping import Cache
    from policies.errors import InputError
    from policies.policy import Policy, PolicyContext
    from policies.version import __version__ as __version__

__all__ = [
    "Cache",
    "InputError",
    "Policy",
    "PolicyContext",
    "Predictor",
    "PredictorContext",
    "Request",
    "Result",
    "Trace",
    "load_trace",
    "simulate",
]

_HOMES = {
    "Cache": "parsicache.mapping",
    "InputError": "policies.errors",
    "Policy": "policies.policy",
    "PolicyContext": "policies.policy",
    "Predictor": "oracle_service.predictors.predictor",
    "PredictorContext": "oracle_service.predictors.predictor",
    "Request": "loadgen.traces.trace",
    "Result": "loadgen.simulation.result",
    "Trace": "loadgen.traces.trace",
    "__version__": "policies.version",
    "load_trace": "parsicache.api",
    "simulate": "parsicache.api",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Imported on first use: the command line must set numpy's threads before numpy loads."""
        if name not in _HOMES:
            raise AttributeError(f"module 'parsicache' has no attribute {name!r}")
        _refuse_shadowed_packages(_HOMES[name].partition(".")[0])
        return getattr(importlib.import_module(_HOMES[name]), name)

    def _refuse_shadowed_packages(home: str) -> None:
        """Only those that `home` needs: a program may have a `proxy.py` of its own."""
        layers = ["policies", "oracle_service", "loadgen"]
        needed = layers[: layers.index(home) + 1] if home in layers else layers
        if problem := shadowing_problem(needed):
            raise ImportError(problem)

    def __dir__() -> list[str]:
        return __all__
