"""The process in which one of libCacheSim's policies runs.

Its arguments are the policy's name and parameters, as JSON, and the length of the warm-up. It reads
three 64-bit integers for each request: the object's number, its size, and the time of its next
request. It writes a byte for each request, 1 for a miss,
and then the number of objects in the cache after the warm-up, and at the end.
"""

import importlib
import json
import os
import struct
import sys

_HASH_BITS = 16  # The table grows by itself. The default starts at 128 MiB.
_NO_EXPIRY = 0


def main() -> None:
    # The library prints remarks on standard output.
    results = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    library, settings = importlib.import_module("libcachesim"), json.loads(sys.argv[1])
    policy = getattr(library, settings.pop("name"))
    cache = policy(**settings, hashpower=_HASH_BITS, default_ttl=_NO_EXPIRY)
    request, missed = library.Request(), bytearray()
    warm_up, warm_objects = int(sys.argv[2]), 0
    for time, fields in enumerate(struct.iter_unpack("qqq", sys.stdin.buffer.read())):
        if time == warm_up:
            warm_objects = cache.get_n_obj()
        request.obj_id, request.obj_size, request.next_access_vtime = fields
        request.clock_time = time
        missed.append(not cache.get(request))
    results.write(missed + warm_objects.to_bytes(8) + cache.get_n_obj().to_bytes(8))
    results.flush()
    os._exit(0)  # Freeing the cache only takes time.


if __name__ == "__main__":
    main()
