"""libCacheSim's binary format: no header, and 24 bytes a request."""

from typing import IO

import numpy as np

from loadgen.traces.builder import Builder
from loadgen.traces.streams import Source
from loadgen.traces.times import SECOND
from loadgen.traces.trace import Trace
from policies.errors import InputError
from policies.keys import next_times

RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])

_BATCH = 65_536


def is_oracle_general(sample: bytes) -> bool:
    """The last field is a position in the trace, or a spelling of "never"."""
    records = np.frombuffer(sample, RECORD, len(sample) // RECORD.itemsize)
    following = records["next"]
    plausible = ((following >= -2) & (following < 2**40)) | (following == 2**63 - 1)
    return bool(plausible.all() and (records["size"].any() or records["id"].any()))


def read_oracle_general(source: Source, builder: Builder) -> None:
    """The file's own next positions are not trusted."""
    places, rest = builder.places, b""
    while data := source.read(_BATCH * RECORD.itemsize):
        data = rest + data
        records = np.frombuffer(data, RECORD, len(data) // RECORD.itemsize)
        rest = data[records.nbytes :]
        codes = [places.setdefault(str(key), len(places)) for key in records["id"].tolist()]
        builder.add(codes, records["time"].astype(np.int64) * SECOND, records["size"].tolist())
    if rest:
        raise InputError(f"{source.name} is cut off: its last record has {len(rest)} of 24 bytes")


def write_oracle_general(trace: Trace, file: IO[bytes]) -> None:
    """Keys that are all plain numbers stay so; others are numbered. A size is at least 1."""
    numeric = all(
        n.isascii() and n.isdigit() and len(n) < 21 and str(int(n) % 2**64) == n
        for n in trace.names
    )
    ids = list(map(int, trace.names)) if numeric else range(1, len(trace.names) + 1)
    records = np.zeros(len(trace), RECORD)
    records["id"] = np.array(ids, np.uint64)[trace.codes]
    if trace.sizes is not None and trace.sizes.max() >= 2**32:
        raise InputError(
            f"{trace.name} has an object of 4 GiB or more, which oracleGeneral cannot hold; "
            "give --to csv"
        )
    records["size"] = 1 if trace.sizes is None else np.maximum(trace.sizes, 1)[trace.codes]
    if trace.times is not None:
        records["time"] = np.clip(trace.times // SECOND, 0, 2**32 - 1)
    following = next_times(trace.keys)
    records["next"] = np.where(following > len(trace), -1, following)
    file.write(records.tobytes())
