"""The collector's timer, in a process of its own since it changes the interpreter's settings."""

import subprocess
import sys

from tests.support.needs import ROOT

PROGRAM = """
import asyncio, gc, weakref
from parsicache import memory

memory.SWEEP_SECONDS, memory.SWEEPS_A_COUNT, memory.TOLERATED_OBJECTS = 0.001, 2, 5000

class Loop:
    def __init__(self):
        self.itself = self

async def sweeps(collector):
    until = collector._sweeps + 6
    while collector._sweeps < until:
        await asyncio.sleep(0.001)

async def main():
    collector = memory.Collector()
    young, queue, old = weakref.ref(Loop()), [1, 2], Loop()
    await sweeps(collector)
    assert young() is None
    assert not any(each is queue for age in (0, 1) for each in gc.get_objects(age))
    old = weakref.ref(old)
    await sweeps(collector)
    assert old() is not None, "a little garbage is not worth a full collection"
    many = [Loop() for _ in range(6000)]
    await sweeps(collector)
    assert old() is None

asyncio.run(main())
"""


def test_young_objects_are_swept_on_a_timer_and_old_ones_once_they_are_many():
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
