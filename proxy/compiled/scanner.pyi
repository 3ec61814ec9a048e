from typing import TypeVar

from proxy.rules import scanner

_T = TypeVar("_T")

class Scanner(scanner.Scanner[_T]):
    """It has its twin's interface without inheriting from it."""
