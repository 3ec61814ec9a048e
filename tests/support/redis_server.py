import redis

from tests.support.needs import program
from tests.support.processes import eventually, free_port


class RedisServer:
    def __init__(self, processes, *arguments):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = redis.Redis.from_url(self.url, socket_timeout=5)
        self._processes = processes
        self._arguments = arguments

    def start(self):
        command = [
            program("redis-server"),
            "--port",
            self.port,
            "--bind",
            "127.0.0.1",
            "--save",
            "",
        ]
        command += ["--dbfilename", f"{self.port}.rdb", *self._arguments]
        self.service = self._processes.start(command, self.port)
        eventually(lambda: "Ready to accept" in self.service.log.read_text())
        return self
