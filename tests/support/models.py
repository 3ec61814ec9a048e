"""One model of a user's, as a plug-in and behind HTTP. Everything it is told shapes its answers."""

import asyncio
import contextlib
import json
import math
import os
import threading
import time as clock
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from parsicache import Predictor


class Model(Predictor):
    def __init__(self, context, *, load=0.0, think=0.0, fault="", gate="", log=""):
        """It answers only once the file `gate` exists, and adds a line to `log` when built."""
        super().__init__(context)
        if log:
            with open(log, "a") as file:
                file.write("built\n")
        clock.sleep(load)
        self.think, self.fault, self.gate, self.told = think, fault, gate, {}

    def observe(self, key, size, now, name=None, time=None):
        if self.fault == "deaf":
            raise SystemExit("cannot hear")
        self.told[key] = (size, now, name, time)

    def predict(self, keys, now, time=None):
        clock.sleep(self.think)
        while self.gate and not Path(self.gate).exists():
            clock.sleep(0.01)
        if self.fault == "raises":
            raise RuntimeError("<b>no weights</b>")
        if self.fault == "cancels":
            raise asyncio.CancelledError
        if self.fault == "crashes":
            os._exit(3)
        if self.fault == "babbles":
            return dict.fromkeys(keys, 1.0)
        hashes = [zlib.crc32(repr((key, self.told.get(key), now, time)).encode()) for key in keys]
        keys.reverse()  # They are its own to change.
        return [each / 7 if each % 11 else math.nan for each in hashes]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.messages.append(message := json.loads(body))
        self.server.sizes.append(len(body))
        self.server.fields = self.headers
        if self.server.raw_answer is not None:
            self.close_connection = True
            with contextlib.suppress(OSError):
                closing = b"\r\nConnection: close\r\n"
                self.wfile.write(self.server.raw_answer.replace(b"\r\n", closing, 1))
            return
        answer = json.dumps({"waits": self._waits(message)}).encode()
        self.wfile.write(answer_with(answer))

    def _waits(self, message):
        model = self.server.runs.setdefault(message["run"], Model(None))
        for each in message["accesses"]:
            key = int(each["key"], 16)
            model.observe(key, each["size"], each["now"], each.get("name"), each.get("time"))
        skipped = message["newcomer_first"]
        keys = [int(key, 16) for key in message["query"][skipped:]]
        waits = model.predict(keys, message["now"], message.get("time"))
        return [None] * skipped + [None if math.isnan(wait) else wait for wait in waits]

    def log_message(self, *_):
        pass


def answer_with(body, status=200):
    return b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n%b" % (status, len(body), body)


@contextlib.contextmanager
def serving_model(port=0, raw_answer=None):
    """It keeps its `messages`. While `raw_answer` is set, it sends those bytes and hangs up."""
    with ThreadingHTTPServer(("127.0.0.1", port), _Handler) as server:
        server.messages, server.sizes, server.runs, server.raw_answer = [], [], {}, raw_answer
        server.url = f"http://127.0.0.1:{server.server_port}/predict"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
