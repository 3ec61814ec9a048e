"""What is wrong with the predictions, in words, with the setting that would help."""

from typing import Any

from proxy.app import Proxy

LATE_SHARE = 0.1
"""Of the recent calls. A busy proxy has a few late ones with any predictor."""
HUNG_AFTER = 5.0
"""Seconds in one call."""
MEND = "Mend the model, or name another with --predictor."


def predictor_trouble(proxy: Proxy, oracle: dict[str, Any] | None) -> str:
    """Empty if all is well, or if the oracle, whose statistics these are, does not answer."""
    if oracle is None or not proxy.cache.asks:
        return ""
    name = oracle["predictor"]
    fault = oracle["model_fault"] if oracle.get("model_fault_is_recent") else ""
    if not oracle.get("model_ready", True):
        return _sentence(fault or f"predictor {name} is still loading") + " Wait for it."
    if (busy := oracle.get("model_busy_seconds", 0)) > max(HUNG_AFTER, proxy.config.oracle_timeout):
        return f"Predictor {name} has not returned from a call for {busy:.0f} s. {MEND}"
    recent = proxy.oracle.calls.recent
    late = recent.count("timeout")
    is_slow = late > LATE_SHARE * len(recent) or (late and not proxy.oracle.available)
    if fault and (not is_slow or recent.count("error") > late):
        return f"{_sentence(fault)} {MEND}"
    if not is_slow:
        return ""
    timeout, calls = proxy.config.oracle_timeout, oracle.get("model_call_duration_seconds", {})
    text = f"Predictor {name} is too slow: {late} of its last {len(recent)} answers came too late."
    if calls.get("count"):
        text += f" It takes {_duration(calls['sum'] / calls['count'])} a call."
    return f"{text} Raise --oracle-timeout from {_duration(timeout)}, or cap --max-query-rate."


def _sentence(message: str) -> str:
    return f"{message[0].upper()}{message[1:]}."


def _duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"
