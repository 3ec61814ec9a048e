"""How a user's own predictor can go wrong. Each message names the predictor and the cause."""

from policies.errors import InputError


class ModelError(InputError):
    """It raised an exception, could not be reached, or answered with an error's status."""

    kind = "failed"


class NonsenseError(ModelError):
    """Its answer is not a wait for each key."""

    kind = "nonsense"


class NotReadyError(ModelError):
    """Its server takes no connection or answers 503, as one that is starting does."""
