"""Counting the machine instructions of stretches of a Python program, with Valgrind.

Unlike time, the count does not depend on the machine's load. Unlike a count of Python's calls, it
includes the work inside a regular expression or a copy.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support.needs import ROOT, program


def begin():
    """The program calls this once its imports are done, which are slow under instrumentation."""
    control = [program("callgrind_control"), "--instr=on", str(os.getpid())]
    subprocess.run(control, check=True, capture_output=True)
    mark()


def mark():
    """The program calls this at the end of each stretch. Nothing else calls `getsid`."""
    os.getsid(0)


def count(module, directory, *arguments):
    """Runs `module`, and returns the instructions of each of its stretches."""
    options = ["--tool=callgrind", "--instr-atstart=no", "--dump-before=getsid", "--dump-line=no"]
    command = [program("valgrind"), *options, f"--callgrind-out-file={directory}/count"]
    command += [sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=590)
    assert done.returncode == 0, done.stderr[-3000:]
    dumps = sorted(Path(directory).glob("count.*"), key=lambda path: int(path.suffix[1:]))
    counts = [int(re.search(rb"^totals: (\d+)", path.read_bytes(), re.M)[1]) for path in dumps]
    for path in dumps:
        path.unlink()
    return counts[1:]
