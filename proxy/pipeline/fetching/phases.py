"""The phases of a fetch."""

from enum import Enum, auto


class Phase(Enum):
    ASKING = auto()
    """The response's head has not come."""
    CLAIMING = auto()
    """It waits for the oracle, and then for the catalog's word."""
    STORING = auto()
    """The body is kept, and the catalog has made room for it."""
    MEASURING = auto()
    """The body is kept. The catalog is asked at its end, when its size is known."""
    SHARING = auto()
    """The policy has declined it. It is kept so that each client can go at its own pace."""
    RELAYING = auto()
    """The body is passed on and not kept. It advances with its readers."""
    ENDED = auto()


OPEN_ENDED = (Phase.ASKING, Phase.MEASURING)
"""In these, nothing tells how much is yet to come."""
