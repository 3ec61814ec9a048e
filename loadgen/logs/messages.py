"""Telling an application's messages, and other running text, from a list of keys.

A key may have spaces in it, as a station's name or a search does, so those alone prove nothing.
"""

import re
from collections.abc import Sequence

_LEVELS = "TRACE|DEBUG|INFO|NOTICE|WARN|WARNING|ERROR|SEVERE|CRITICAL|CRIT|FATAL|PANIC"
_CLOCK = r"\d\d:\d\d:\d\d"
_WORDS = r"(?:.*?\s\W*[^\W\d]{2}){2}"
_MESSAGE = re.compile(
    "|".join(
        (
            rf".{{0,48}}?{_CLOCK}{_WORDS}",
            rf"(?:[\W\d]*|\S+ (?:\S+ )?\W*)(?:{_LEVELS})[\s:\]|].*\s\S",
            rf"(?i:\[(?:{_LEVELS})\]|(?:{_LEVELS}): |.*\b(?:level|lvl)=\"?(?:{_LEVELS})\b).*\s\S",
            r"\[ *\d+\.\d+\] \S+ \S",  # The kernel's.
            r'\s+"[^"]+": ',  # Indented JSON.
            r"(?:PHP [A-Z][\w ]+|npm ERR!|[\w.$]*(?:Error|Exception|Warning)):? +\S+ \S",
        )
    )
)
_STACK_TRACE = re.compile(
    r"Traceback \(most recent|\s+File \".*\", line \d|\s+(?:at|from) .*(?::\d+|\.\w+\(.*\))"
    r"|Caused by: |goroutine \d+ \[|\s+\S+\.go:\d|(?:PHP +)?#\d+ .*\(\d+\): "
)
_PUNCTUATED = re.compile(r": |\.\s*$").search
is_complaint = re.compile(r"\b(?:warn|warning|error|crit|critical|fatal)\b", re.IGNORECASE).search


def are_messages(lines: Sequence[str]) -> bool:
    """`lines` are not empty. One message may go on for many lines that show nothing."""
    starts = [line[:200] for line in lines]
    spaced = sum(len(line.split()) > 1 for line in starts)
    messages = sum(bool(_MESSAGE.match(line) or _STACK_TRACE.match(line)) for line in starts)
    return (2 * spaced > len(lines) and 20 * messages >= len(lines)) or _is_prose(starts)


def _is_prose(lines: Sequence[str]) -> bool:
    """Mostly sentences, which hardly ever come again as a cache's keys would."""
    sentences = sum(len(line.split()) >= (3 if _PUNCTUATED(line) else 7) for line in lines)
    return len(lines) >= 10 and 2 * sentences > len(lines) and len(set(lines)) > 0.75 * len(lines)
