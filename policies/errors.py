"""The one error that users are meant to see."""


class InputError(ValueError):
    """Wrong input. The message names the cause and is shown without a traceback."""
