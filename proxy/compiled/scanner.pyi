from proxy.rules import scanner

class Scanner(scanner.Scanner):
    """It has its twin's interface without inheriting from it."""
