"""Shell-style patterns for hosts, paths, and the names of parameters and cookies."""

import fnmatch
import re
from collections.abc import Iterable
from functools import cached_property


class Globs:
    """`*` is any run of bytes, `/` included. Every pattern also matches its own text."""

    def __init__(self, patterns: Iterable[bytes], ignore_case: bool = False) -> None:
        self.patterns = tuple(patterns)
        texts = [pattern.decode("latin-1") for pattern in self.patterns]
        choices = [fnmatch.translate(text) for text in texts]
        choices += [re.escape(text) + r"\Z" for text in texts if "[" in text]
        self.expression = "|".join(choices).encode("latin-1") or b"(?!)"
        """It has no group that captures."""
        self.match = re.compile(self.expression, re.IGNORECASE if ignore_case else 0).match

    def __bool__(self) -> bool:
        return bool(self.patterns)

    def match_host(self, name: bytes, ports: Iterable[int], by_name_alone: bool = True) -> bool:
        """A pattern with a port matches `name` on one of `ports`."""
        if by_name_alone and self.match(name):
            return True
        return any(self._with_ports_only.match(b"%b:%d" % (name, port)) for port in ports)

    def includes(self, pattern: bytes) -> bool:
        """True only if it is certain that these match all that `pattern` matches."""
        one_byte_each = re.sub(rb"\[.+?\]", b"?", pattern)
        return pattern in self.patterns or bool(self._with_stars_only.match(one_byte_each))

    @cached_property
    def _with_ports_only(self) -> "Globs":
        return Globs(own for own in self.patterns if re.search(rb"[^:]:[\d*]+$", own))

    @cached_property
    def _with_stars_only(self) -> "Globs":
        return Globs(own for own in self.patterns if not re.search(rb"[?[]", own))
