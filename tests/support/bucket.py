"""A mock of Citi Bike's bucket: a paged listing, range requests, and faults on demand."""

import contextlib
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit


class Bucket(BaseHTTPRequestHandler):
    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        server.requests += 1
        status, fields = 200, {}
        if url.query:
            start = int(parse_qs(url.query).get("continuation-token", ["0 +"])[0].split()[0])
            page = [
                f"<Contents><Key>{k}</Key><Size>{len(v)}</Size></Contents>"
                for k, v in server.objects.items()
            ][start : start + 2]
            if start + 2 < len(server.objects):
                page.append(f"<NextContinuationToken>{start + 2} +</NextContinuationToken>")
            body = f'<ListBucketResult xmlns="urn:s3">{"".join(page)}</ListBucketResult>'.encode()
        else:
            body = server.objects[unquote(url.path.removeprefix("/tripdata/"))]
            if server.ranges:
                first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
                status, fields = 206, {"Content-Range": f"bytes {first}-{last}/{len(body)}"}
                body = body[first : last + 1]
        fault = server.fault(server.requests, url)
        self.send_response(503 if fault == "busy" else status)
        for name, value in (fields | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        server.sent += self.wfile.write(
            {"cut": body[: len(body) // 2], "busy": b""}.get(fault, body)
        )

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving_bucket(objects, host="127.0.0.1"):
    with ThreadingHTTPServer((host, 0), Bucket) as server:
        server.objects, server.requests, server.sent = objects, 0, 0
        server.ranges, server.fault = True, lambda number, url: None
        server.url = f"http://{host}:{server.server_port}/tripdata/"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
