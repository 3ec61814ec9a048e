"""Records what a release offers and stores: `python -P -m tests.compatibility.record NAME`.

Put a checkout of that release first on `PYTHONPATH`, without its `tests`, and this one second.
"""

import sys
import tempfile
import zipfile
from pathlib import Path
from urllib.parse import quote

import msgspec
import redis

from tests.compatibility import offer
from tests.compatibility.stored import (
    BODIES,
    FIELDS,
    PURGED_WHILE_AWAY,
    RELEASES,
    SITE_FILE,
    SITE_REQUESTS,
    STATIONS,
    member_of_group,
    serving_site,
)
from tests.support.bucket import serving_bucket
from tests.support.processes import Processes, cli_json, eventually, fetch
from tests.support.redis_server import RedisServer
from tests.support.trips import month_of_trips, zipped


def store_entries(processes, kept):
    (kept / "site.toml").write_text(SITE_FILE)
    server = RedisServer(processes).start()
    client = redis.Redis.from_url(server.url)
    with serving_site() as site:
        plain = [(target, FIELDS, body) for target, body in BODIES.items()]
        for suffix, options, requests in (
            ("", ("--origin", site.url), plain),
            ("-site", ("--config", kept / "site.toml"), SITE_REQUESTS),
        ):
            for store in (server.url, f"disk://{kept}/disk{suffix}"):
                proxy = processes.proxy(None, *options, "--store", store, "--store-timeout", "5s")
                for target, fields, _ in requests:
                    fetch(proxy.url + target, headers=fields)
                eventually(lambda p=proxy, r=requests: p.stats()["entries"] == len(r))
                proxy.stop()
            records = {key: client.get(key) for key in client.scan_iter()}
            (kept / f"redis{suffix}.msgpack").write_bytes(msgspec.msgpack.encode(records))
            client.flushall()


def store_a_purge_group(processes, kept):
    """A member that stopped, and the notice of a purge that it has yet to hear of."""
    server = RedisServer(processes).start()
    (folder := kept / "group").mkdir()
    with serving_site() as site:
        member = member_of_group(processes, site, server.url, folder)
        for target in BODIES:
            fetch(member.url + target, headers=FIELDS)
        eventually(lambda: member.stats()["entries"] == len(BODIES))
        member.stop()
        other = processes.proxy(site.url, "--purge-group", server.url)
        fetch(f"{other.admin}/purge?url={quote(PURGED_WHILE_AWAY)}", "POST")
        other.stop()
    client = redis.Redis.from_url(server.url)
    streams = {key: client.xrange(key) for key in client.scan_iter()}
    (folder / "notices.msgpack").write_bytes(msgspec.msgpack.encode(streams))


def store_a_model(processes, kept):
    learning = ("--policy", "pooled-query", "--predictor", "learned", "--capacity", 20)
    origin = processes.parsicache("origin")
    proxy = processes.proxy(origin.url, *learning, "--state", kept / "model.bin")
    cli_json("replay", offer.TRACE, "--target", proxy.url)
    proxy.stop()


def store_a_month(kept):
    archive = zipped({"201808-citibike-tripdata.csv": month_of_trips("2018-08", *STATIONS)})
    with serving_bucket({"2018-citibike-tripdata.zip": archive}) as bucket:
        places = ("--citibike-url", bucket.url, "--cache-dir", kept / "cache")
        cli_json("trace", "info", "citibike:2018-08", *places)


if __name__ == "__main__":
    name = sys.argv[1]
    with tempfile.TemporaryDirectory() as scratch, Processes(scratch) as started:
        lines = sorted(offer.everything(started))
        (RELEASES / f"{name}.txt").write_text("".join(f"{line}\n" for line in lines))
        (files := Path(scratch) / "kept").mkdir()
        store_entries(started, files)
        store_a_purge_group(started, files)
        store_a_model(started, files)
        store_a_month(files)
        with zipfile.ZipFile(RELEASES / f"{name}.zip", "w", zipfile.ZIP_DEFLATED) as recording:
            for file in filter(Path.is_file, files.rglob("*")):
                recording.write(file, file.relative_to(files))
