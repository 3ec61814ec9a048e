"""A model server for Citi Bike that knows each station's busy hours: `python model.py [HOST:PORT]`.

It needs `--describe-requests`, and nothing but the standard library.

A station's wait is the inverse of its share of the trips. That share is estimated twice: from all
trips so far, and from those near this hour of the day on days of this kind, working or not. The
second estimate has few trips behind it, so it is drawn towards the first.
"""

import json
import sys
import threading
from collections import Counter, OrderedDict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

HOUR = 3600
NEAR_HOURS = {-1: 0.5, 0: 1.0, 1: 1.0, 2: 0.5}
"""Weights by the hours from now. It is the coming ones that decide when a station is used next."""
PRIOR_TRIPS = 10.0
"""A station's own hours weigh as much as its overall share once so many trips were due in them."""
MAX_RUNS = 16

Slot = tuple[bool, int]
"""Whether it is a weekend, and the hour of the day."""


def slot_of(time: float) -> Slot:
    days, hour = divmod(int(time // HOUR), 24)
    return (days + 3) % 7 >= 5, hour  # 1 January 1970 was a Thursday.


class StationHours:
    """What one run has seen."""

    def __init__(self) -> None:
        self.station_of: dict[str, str] = {}
        self.trips: Counter[str] = Counter()
        self.trips_in_slot: Counter[Slot] = Counter()
        self.trips_of_station_in_slot: Counter[tuple[str, Slot]] = Counter()

    def answer(self, message: dict[str, Any]) -> list[float | None]:
        for access in message["accesses"]:
            self.station_of[access["key"]] = station = access["name"].rpartition("/")[2]
            self.trips[station] += 1
            self.trips_in_slot[slot := slot_of(access["time"])] += 1
            self.trips_of_station_in_slot[station, slot] += 1
        return [self.wait(key, message["time"]) for key in message["query"]]

    def wait(self, key: str, time: float) -> float | None:
        if (station := self.station_of.get(key)) is None:
            return None
        share = self.trips[station] / self.trips_in_slot.total()
        seen = expected = 0.0
        for hours, weight in NEAR_HOURS.items():
            slot = slot_of(time + hours * HOUR)
            seen += weight * self.trips_of_station_in_slot[station, slot]
            expected += weight * self.trips_in_slot[slot] * share
        return 1 / (share * (seen + PRIOR_TRIPS) / (expected + PRIOR_TRIPS))


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    runs: OrderedDict[str, StationHours] = OrderedDict()  # noqa: RUF012
    lock = threading.Lock()

    def do_POST(self) -> None:
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        with self.lock:
            model = self.runs[message["run"]] = self.runs.pop(message["run"], StationHours())
            if len(self.runs) > MAX_RUNS:
                self.runs.popitem(last=False)
        try:
            self.reply(200, json.dumps({"waits": model.answer(message)}))
        except KeyError:
            self.reply(400, "give --describe-requests, and a trace with times")

    def reply(self, status: int, text: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "application/json" if status == 200 else "text/plain")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, format: str, *arguments: object) -> None:
        pass


if __name__ == "__main__":
    host, _, port = (sys.argv[1:] or ["127.0.0.1:8000"])[0].rpartition(":")
    ThreadingHTTPServer((host, int(port)), Handler).serve_forever()
