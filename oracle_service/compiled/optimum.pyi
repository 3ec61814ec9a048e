"""Each class has its twin's interface for whole batches, but does not inherit from it."""

from oracle_service import optimum
from policies import bound

class LiveBound(bound.LiveBound): ...
class LiveOptimum(optimum.LiveOptimum): ...
