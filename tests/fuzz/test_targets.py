"""The fuzzer's targets, on seeded changes to their inputs and on what the fuzzer has found."""

import random

import pytest

from tests.fuzz.targets import TARGETS

_OK = b"HTTP/1.1 200 OK\n"
FOUND = [
    ("rules", b"GET / HTTP/1.0\nA: 1\nA:\n\n" + _OK + b"\n"),
    ("rules", b"GET / HTTP/1.0\nAccept-Language: DE\n\n" + _OK + b"Vary: Accept_Language\n\n"),
    ("response", _OK + b"Via:\nVia:\n\n"),
]


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_holds_for_changed_inputs(name):
    rng, (target, seeds) = random.Random(1), TARGETS[name]
    for _ in range(3000):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randrange(4)):
            at, source = rng.randrange(len(data)), rng.choice(seeds)
            start = rng.randrange(len(source))
            data[at : at + rng.randrange(3)] = source[start : start + rng.randrange(9)]
        target(bytes(data))


@pytest.mark.parametrize(("name", "data"), FOUND)
def test_what_the_fuzzer_found_stays_fixed(name, data):
    TARGETS[name][0](data)
