"""A proxy whose store is on a small file system, in a mount namespace of its own."""

import subprocess
from pathlib import Path

from tests.support.needs import lacking, program
from tests.support.processes import PARSICACHE, eventually, free_port

_ENTER = ("--user", "--mount", "--preserve-credentials", "--target")


class SmallDisk:
    def __init__(self, processes, options):
        """`options` are those of tmpfs. The disk outlives the proxies that use it."""
        self._processes, self._inside = processes, processes.directory / "disk"
        self._inside.mkdir()
        mount = [program("unshare"), "-rm", "sh", "-c"]
        script = f'mount -t tmpfs -o {options} none "$0"'
        if subprocess.run([*mount, script, self._inside], capture_output=True).returncode:
            lacking("leave to mount a tmpfs with `unshare -rm`")
        holder = processes.start([*mount, f"{script} && echo mounted && exec cat", self._inside],
                                 stdin=subprocess.PIPE)  # fmt: skip
        eventually(lambda: "mounted" in holder.log.read_text())
        self._pid = holder.process.pid
        self.path = Path(f"/proc/{self._pid}/root{self._inside}")

    def proxy(self, origin, *options):
        port, admin = free_port(), f"127.0.0.1:{free_port()}"
        command = [program("nsenter"), *_ENTER, self._pid, *PARSICACHE, "proxy", *options]
        command += ["--origin", f"http://127.0.0.1:{origin.port}", "--seed", 1]
        command += ["--listen", f"127.0.0.1:{port}", "--admin", admin]
        command += ["--store", f"disk://{self._inside}", "--store-timeout", "5s"]
        proxy = self._processes.start([*command, "--memory-tier", "0B"], port)
        proxy.admin = f"http://{admin}"
        eventually(lambda: not proxy.stats()["store_taking_stock"])
        return proxy
