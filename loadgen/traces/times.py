"""Times as publishers and spreadsheets spell them, to microseconds since 1970.

Whether 1/2/2015 is in January can often be told only from later rows. Such dates are given a
provisional number, and settled when the whole trace has been read.
"""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from policies.errors import InputError

SECOND = 10**6
DAY = 86_400 * SECOND

_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_PROVISIONAL, _SLOT = 2**62, 2**40
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[ T][\d:.]{5,}\n)+")
_NUMBER = re.compile(r"\d{1,19}(?:[.,]\d+)?(?:e\+?\d\d?)?", re.ASCII)
_START_OF_CLOCK = re.compile(r"(?:[ t,]+|(?<=\d{4}):|^)(?=\d\d?:\d\d)")
_CLOCK = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-6]\d)(?:[.,](\d+))?)?\s*(?:([ap])\.?m\.?)?\s*"
    r"(?:z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?"
)


@dataclass(frozen=True)
class _Unsettled:
    text: str
    where: str
    days: dict[str, int | None]
    """Since 1970, for each order that it could be in."""


class TimeParser:
    def __init__(self, order: str | None) -> None:
        self._order = order
        self._days: dict[str, int] = {}
        self._unsettled: list[_Unsettled] = []

    def parse_iso(self, texts: Sequence[str]) -> NDArray[np.int64] | None:
        """The quick way, if all are like 2018-08-01 00:00:04.2."""
        if not _ISO.match(texts[0] + "\n") or min(map(len, texts)) < 16:
            return None
        try:
            with warnings.catch_warnings(action="error"):  # A time zone draws a warning.
                return np.array(texts, "datetime64[us]").view(np.int64)
        except (ValueError, Warning):
            return None

    def parse(self, text: str, serial_days: bool, where: Callable[[], str]) -> int:
        """A plain number counts days as a spreadsheet does, or else seconds. Raises ValueError."""
        day, _, clock = text.partition(" ")
        if day in self._days and (time := _time_of_day(clock)) is not None:
            return self._days[day] + time
        text = text.strip().lower()
        if _NUMBER.fullmatch(text):
            return _from_number(text.replace(",", "."), serial_days)
        day, *rest = _START_OF_CLOCK.split(text, maxsplit=1)
        time = _time_of_day(rest[0]) if rest else 0
        if not day and rest:
            raise ValueError("has no date, as when a spreadsheet has cut it")
        if time is None:
            raise ValueError("is not a time")
        if day not in self._days:
            self._days[day] = self._start_of(day, where)
        return self._days[day] + time

    def resolve(
        self,
        times: NDArray[np.int64],
        name: str,
        sorting: bool,
        one_month: bool,
        note: Callable[[str], None],
    ) -> None:
        """Replace the provisional numbers in `times`."""
        if not self._unsettled:
            return
        readings = {
            order: [each.days[order] for each in self._unsettled] for order in ("mdy", "dmy")
        }
        valid = {o: np.array(days, np.int64) for o, days in readings.items() if None not in days}
        if not valid:
            odd = next(each for each in self._unsettled if each.days["mdy"] is None)
            raise InputError(
                f"{odd.where}: {odd.text} has the day first, and other dates the month; mend them, "
                "or give --date-order mdy and --order file to go on without those times"
            )
        if len(valid) == 2 and one_month:
            valid = {o: days for o, days in valid.items() if np.ptp(days) < 28} or valid
        if len(valid) == 2 and (valid["mdy"] != valid["dmy"]).any():
            first = next(each for each in self._unsettled if each.days["mdy"] != each.days["dmy"])
            if sorting and (np.argsort(valid["mdy"]) != np.argsort(valid["dmy"])).any():
                raise InputError(
                    f"{first.where}: {first.text} may have the month or the day first, and the "
                    "order depends on it; give --date-order mdy or --date-order dmy"
                )
            if not one_month or len(self._unsettled) > 1:
                note(f"{first.text} is read with the month first; --date-order dmy says otherwise")
        provisional = times >= _PROVISIONAL
        slots, clocks = np.divmod(times[provisional] - _PROVISIONAL, _SLOT)
        times[provisional] = next(iter(valid.values()))[slots] * DAY + clocks - _SLOT // 2

    def _start_of(self, text: str, where: Callable[[], str]) -> int:
        words = re.findall(r"[a-z]+|\d+", text)
        named = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
        numbers = [word for word in words if word.isdigit()]
        if named and len(numbers) == 2:
            day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
            days = _day_number(year, str(named[0]), day)
        elif named or len(numbers) != 3:
            days = None
        elif len(numbers[0]) == 4 or self._order == "ymd":
            days = _day_number(*numbers)
        elif self._order is None and re.fullmatch(r"\d\d-\d\d-\d\d", text):
            raise ValueError("may have the year, month or day first (--date-order says which)")
        else:
            one, two, year = numbers
            readings = {"mdy": _day_number(year, one, two), "dmy": _day_number(year, two, one)}
            order = self._order or ("dmy" if "." in text else None)
            if order is None and any(days is not None for days in readings.values()):
                self._unsettled.append(_Unsettled(text, where(), readings))
                return _PROVISIONAL + (len(self._unsettled) - 1) * _SLOT + _SLOT // 2
            days = readings[order or "mdy"]
        if days is None:
            raise ValueError("is not a time")
        return days * DAY


def are_serial_days(times: NDArray[np.int64]) -> bool:
    """Whether numbers that were read as seconds are all a spreadsheet's days, 1990 to 2099."""
    return bool(times.min() >= 32_874 * SECOND and times.max() < 73_051 * SECOND)


def from_serial_days(times: NDArray[np.int64]) -> NDArray[np.int64]:
    """To the nearest second, since the digits that were kept tell little more."""
    seconds = (times * (DAY // SECOND) + SECOND // 2) // SECOND
    return seconds * SECOND + (_SPREADSHEET_EPOCH - _EPOCH) * DAY


def _day_number(year: str, month: str, day: str) -> int | None:
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    try:
        return date(int(year) + century, int(month), int(day)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


@lru_cache(2**17)
def _time_of_day(text: str) -> int | None:
    match = _CLOCK.fullmatch(text.lower())
    if match is None or int(match[1]) > 24:
        return None
    hours, minutes, seconds, fraction, half, sign, zone_hours, zone_minutes = match.groups("")
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    zone = int(f"{sign}1") * (int(zone_hours or 0) * 60 + int(zone_minutes or 0))
    whole = (hour * 60 + int(minutes) - zone) * 60 + int(seconds or 0)
    return whole * SECOND + int(fraction[:6].ljust(6, "0"))


def _from_number(text: str, serial_days: bool) -> int:
    number = float(text)
    if serial_days and number < 10**5:
        if number < 1:
            raise ValueError("has no date, as when a spreadsheet has cut it")
        return round((number + _SPREADSHEET_EPOCH - _EPOCH) * DAY / 1000) * 1000
    return round(number * microseconds_per_tick(number))


def microseconds_per_tick(time: float) -> float:
    """Past the year 5000 in seconds, it must be in milli-, micro- or nanoseconds."""
    for limit, unit in ((1e11, SECOND), (1e14, 1000), (1e17, 1), (1e20, 1e-3)):
        if time < limit:
            return unit
    raise ValueError("is not a time")
