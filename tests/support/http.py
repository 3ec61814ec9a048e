"""A raw HTTP client and a scriptable origin, on real sockets. Neither tidies what it sends."""

import asyncio
import contextlib
import inspect
from dataclasses import dataclass, field


@dataclass
class Message:
    first_line: str
    lines: list
    body: bytes = b""
    whole: bool = True
    writer: asyncio.StreamWriter = field(default=None, repr=False)
    reader: asyncio.StreamReader = field(default=None, repr=False)

    def __getitem__(self, name):
        values = [value for key, value in self.lines if key.lower() == name.lower()]
        return ", ".join(values) if values else None

    status = property(lambda self: int(self.first_line.split()[1]))
    method = property(lambda self: self.first_line.split()[0])
    target = property(lambda self: self.first_line.split()[1])
    text = property(lambda self: self.body.decode())
    cache = property(lambda self: self["Cache-Status"].removeprefix("parsicache; "))


def _lines(headers):
    pairs = headers.items() if isinstance(headers, dict) else headers or ()
    return "".join(f"{name}: {value}\r\n" for name, value in pairs if value is not None)


def request(target="/", headers=None, method="GET", body=b"", version="1.1"):
    headers = {"Host": "site.test", "Content-Length": len(body) or None} | (headers or {})
    return f"{method} {target} HTTP/{version}\r\n{_lines(headers)}\r\n".encode("latin-1") + body


def reply(body=b"body", headers=None, status=200, cache="max-age=60"):
    body = body.encode() if isinstance(body, str) else body
    body = b"" if status in (204, 304) else body
    length = None if status in (204, 304) else len(body)
    headers = {"Cache-Control": cache, "Content-Length": length} | (headers or {})
    return f"HTTP/1.1 {status} Whatever\r\n{_lines(headers)}\r\n".encode("latin-1") + body


def chunked_head(cache="max-age=60"):
    return reply(b"", {"Content-Length": None, "Transfer-Encoding": "chunked"}, cache=cache)


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


async def read_head(reader):
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").split("\r\n")[:-2]
    return Message(first, [(n, v.strip()) for n, _, v in (line.partition(":") for line in lines)])


async def read_body(reader, message, to_close):
    try:
        if message["Transfer-Encoding"] == "chunked":
            while size := int(await reader.readuntil(b"\r\n"), 16):
                message.body += (await reader.readexactly(size + 2))[:-2]
            await reader.readexactly(2)
        elif message["Content-Length"] is not None:
            message.body = await reader.readexactly(int(message["Content-Length"]))
        elif to_close:
            message.body = await reader.read()
    except (asyncio.IncompleteReadError, ConnectionError):
        message.whole = False
    return message


class Client:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    @classmethod
    async def connect(cls, port):
        return cls(*await asyncio.open_connection("127.0.0.1", port, limit=2**18))

    def send(self, data):
        self.writer.write(data)
        return self

    async def head(self):
        return await read_head(self.reader)

    async def response(self, method="GET"):
        message = await self.head()
        if method == "HEAD" or message.status in (204, 304) or message.status < 200:
            return message
        return await read_body(self.reader, message, to_close=True)

    def leave(self):
        self.writer.transport.abort()


async def get(port, target="/", headers=None, method="GET", **options):
    client = await Client.connect(port)
    try:
        return await client.send(request(target, headers, method, **options)).response(method)
    finally:
        client.leave()


class Origin:
    """`answer` gets each request, and returns bytes to send, or None to close the connection."""

    def __init__(self):
        self.seen = []
        self.answer = lambda request: reply()
        self.connections = {}
        self.port = 0

    async def start(self, ssl=None):
        self._server = await asyncio.start_server(
            self._serve, "127.0.0.1", self.port, ssl=ssl, limit=2**18, backlog=2048
        )
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    def stop(self):
        self._server.close()
        for writer, task in list(self.connections.items()):
            writer.transport.abort()
            task.cancel()

    async def _serve(self, reader, writer):
        self.connections[writer] = asyncio.current_task()
        with contextlib.suppress(asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
            while True:
                message = await read_body(reader, await read_head(reader), to_close=False)
                message.reader, message.writer = reader, writer
                self.seen.append(message)
                answer = self.answer(message)
                answer = await answer if inspect.isawaitable(answer) else answer
                if answer is None:
                    break
                if message.method == "HEAD":
                    answer = answer.partition(b"\r\n\r\n")[0] + b"\r\n\r\n"
                writer.write(answer)
        del self.connections[writer]
        writer.close()


async def until(check, timeout=10):
    async with asyncio.timeout(timeout):
        while not check():
            await asyncio.sleep(0.005)
