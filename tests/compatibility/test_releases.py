"""What each release offered is still offered, and what it stored still opens."""

import zipfile

import msgspec
import pytest
import redis

import parsicache
from oracle_service.state import read_state
from tests.compatibility import offer
from tests.compatibility.stored import (
    BODIES,
    FIELDS,
    PURGED_WHILE_AWAY,
    RELEASES,
    SITE_REQUESTS,
    STATIONS,
    member_of_group,
    serving_site,
)
from tests.support.processes import cli, eventually, fetch, free_port
from tests.support.trips import requests_of


@pytest.fixture(params=sorted(RELEASES.glob("*.zip")), ids=lambda path: path.stem)
def stored(request, tmp_path):
    with zipfile.ZipFile(request.param) as recording:
        recording.extractall(tmp_path / "stored")
    return tmp_path / "stored"


def test_every_flag_route_metric_field_and_python_name_is_still_there(processes):
    promised = {line for file in RELEASES.glob("*.txt") for line in file.read_text().splitlines()}
    assert len(promised) > 500
    assert sorted(promised - offer.everything(processes)) == []


def test_the_version_is_later_than_every_recorded_release():
    def numbers(version):
        return tuple(map(int, version.split(".")))

    assert cli("--version").stdout.startswith(f"parsicache, version {parsicache.__version__}\n")
    assert numbers(parsicache.__version__) > max(numbers(f.stem) for f in RELEASES.glob("*.txt"))


def recorded_stores(*kinds):
    for path in sorted(RELEASES.glob("*.zip")):
        with zipfile.ZipFile(path) as recording:
            names = {name.partition("/")[0] for name in recording.namelist()}
        for name in sorted(names):
            if name.startswith(kinds):
                yield pytest.param(path, name, id=f"{path.stem}-{name}")


@pytest.mark.parametrize(
    ("stored", "name"), list(recorded_stores("redis", "disk")), indirect=["stored"]
)
def test_entries_are_hits_through_two_starts(stored, name, processes, redis_server):
    store = f"disk://{stored / name}"
    if name.startswith("redis"):
        store = redis_server.url
        redis.Redis.from_url(store).mset(msgspec.msgpack.decode((stored / name).read_bytes()))
    with serving_site() as site:
        options = ("--origin", site.url)
        requests = [(target, FIELDS, body) for target, body in BODIES.items()]
        if "-site" in name:
            options, requests = ("--config", stored / "site.toml"), SITE_REQUESTS
        for _ in range(2):
            proxy = processes.proxy(None, *options, "--store", store, "--store-timeout", "5s")
            eventually(lambda proxy=proxy: proxy.stats()["entries"] == len(requests))
            for target, fields, body in requests:
                assert fetch(proxy.url + target, headers=fields).encode() == body
            proxy.stop()
        assert site.requests == 0


@pytest.mark.parametrize(("stored", "name"), list(recorded_stores("group")), indirect=["stored"])
def test_a_member_of_a_purge_group_reads_on_from_its_position(
    stored, name, processes, redis_server
):
    client = redis.Redis.from_url(redis_server.url)
    streams = msgspec.msgpack.decode((stored / name / "notices.msgpack").read_bytes())
    for key, notices in streams.items():
        for position, fields in notices:
            client.xadd(key, fields, id=position)
    with serving_site() as site:
        proxy = member_of_group(processes, site, redis_server.url, stored / name)
        for target in sorted(BODIES, key=PURGED_WHILE_AWAY.__eq__):
            assert fetch(proxy.url + target, headers=FIELDS).encode() == BODIES[target]
            assert site.requests == (target == PURGED_WHILE_AWAY)


def test_a_model_is_resumed_whole(stored, processes):
    saved = read_state(model := stored / "model.bin")
    oracle = processes.parsicache("oracle", "--predictor", "learned", "--state-dir", stored)
    processes.proxy(f"http://127.0.0.1:{free_port()}", "--oracle", oracle.url)
    eventually(lambda: "resumes from a saved model" in oracle.log.read_text())
    model.unlink()
    oracle.stop()
    assert read_state(model) == saved


def test_a_month_is_not_downloaded_again(stored):
    places = {"cache_dir": stored / "cache", "citibike_url": f"http://127.0.0.1:{free_port()}"}
    assert requests_of(parsicache.load_trace("citibike:2018-08", **places)) == STATIONS
