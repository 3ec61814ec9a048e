"""Coverage-guided fuzzing: `python -m tests.fuzz.run TARGET [libFuzzer's options]`.

It needs `pip install atheris`. TARGET is request, scanner, response, chunks or rules. The run takes
ten minutes, and keeps its inputs under `build/fuzz`. Add one that fails to `test_targets.py`.

Under AddressSanitizer, compile the kernel with it but link without it, and preload atheris's
`asan_with_fuzzer.so`. With gcc's own runtime the fuzzer sees no coverage, and so tests nothing.
"""

import re
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["proxy"]):
    from tests.fuzz.targets import TARGETS

from tests.support.needs import ROOT


def write_dictionary(path):
    """The words that the source compares with, and the syntax that only its patterns show."""
    words = {b"\r\n", b"HTTP/1.1", b"%2e", b"/../", b"://", b" GMT", b"bytes=", b"W/", b";q=0"}
    for source in (ROOT / "proxy").rglob("*.py"):
        words.update(re.findall(rb'\bb"([a-z][a-z0-9-]+)"', source.read_bytes()))
    path.write_text(
        "".join(f'"\\x{word.hex(" ").replace(" ", chr(92) + "x")}"\n' for word in words)
    )


if __name__ == "__main__":
    name, *options = sys.argv[1:]
    target, seeds = TARGETS[name]
    (corpus := Path("build/fuzz", name)).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    write_dictionary(words := corpus.with_suffix(".dict"))
    usual = [f"-dict={words}", f"-artifact_prefix={corpus}-", "-max_total_time=600", "-timeout=5"]
    atheris.Setup([name, *usual, "-max_len=8192", *options, str(corpus)], target)
    atheris.Fuzz()
