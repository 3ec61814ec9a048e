"""A registry with a password and an S3 server, behind the files from `config init --for`."""

import gzip
import hashlib
import json
import os
import subprocess
import time
import urllib.error
import urllib.request

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError

from tests.support.needs import program
from tests.support.processes import eventually, free_port, listening

pytestmark = pytest.mark.slow


def start_registry(processes, users):
    directory, port = processes.directory, free_port()
    with (directory / "htpasswd").open("w") as file:
        for user in users:
            subprocess.run(
                [program("htpasswd"), "-nbB", user, f"{user}-word"], stdout=file, check=True
            )
    settings = {
        "version": "0.1",
        "storage": {"filesystem": {"rootdirectory": str(directory / "registry")}},
        "http": {"addr": f"127.0.0.1:{port}"},
        "auth": {"htpasswd": {"realm": "test", "path": str(directory / "htpasswd")}},
    }
    (directory / "registry.yml").write_text(json.dumps(settings))
    return processes.start([program("docker-registry"), "serve", "registry.yml"], port)


def write_image(directory, layers):
    """In the layout of skopeo's `dir:`."""

    def blob(data, kind):
        (directory / (digest := hashlib.sha256(data).hexdigest())).write_bytes(data)
        media_type = f"application/vnd.oci.image.{kind}"
        return {"mediaType": media_type, "digest": f"sha256:{digest}", "size": len(data)}

    directory.mkdir()
    digests = [f"sha256:{hashlib.sha256(layer).hexdigest()}" for layer in layers]
    about = {
        "architecture": "amd64",
        "os": "linux",
        "rootfs": {"type": "layers", "diff_ids": digests},
    }
    manifest = {
        "schemaVersion": 2,
        "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": blob(json.dumps(about).encode(), "config.v1+json"),
        "layers": [blob(gzip.compress(layer, 1), "layer.v1.tar+gzip") for layer in layers],
    }
    (directory / "manifest.json").write_text(json.dumps(manifest))


def blobs(directory):
    return {each.name: each.read_bytes() for each in directory.glob("?" * 64)}


def test_a_second_users_layers_come_from_the_cache_and_a_wrong_password_gets_none(
    processes, tmp_path
):
    registry = start_registry(processes, ["ann", "bob"])
    proxy = processes.proxy_for("registry", [registry.url])
    image = f"docker://127.0.0.1:{proxy.port}/team/app:1"
    skopeo = [program("skopeo"), "--insecure-policy", "copy", "-q"]
    skopeo += ["--src-tls-verify=false", "--dest-tls-verify=false"]

    def pull(credentials, name):
        command = [*skopeo, "--src-creds", credentials, image, f"dir:{tmp_path / name}"]
        return subprocess.run(command).returncode, blobs(tmp_path / name)

    write_image(tmp_path / "built", [os.urandom(size) for size in (5000, 20_000_000)])
    subprocess.run(
        [*skopeo, "--dest-creds", "ann:ann-word", f"dir:{tmp_path}/built", image], check=True
    )
    assert pull("ann:ann-word", "ann") == (0, blobs(tmp_path / "built"))
    assert pull("bob:bob-word", "bob") == (0, blobs(tmp_path / "built"))
    status, got = pull("bob:guess", "wrong")
    assert status and not got
    for digest in blobs(tmp_path / "built"):
        path = f"/v2/team/app/blobs/sha256:{digest}"
        assert download(proxy.url + path) == 401
        asked = [line for line in registry.log.read_text().splitlines() if f'"GET {path} ' in line]
        assert [line.split('" ')[1][:3] for line in asked] == ["200", "304", "401"]


def download(url):
    """The body, or the status of an error."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
            return response.read()
    except urllib.error.HTTPError as error:
        return error.code


def start_s3(processes, users):
    identities = [
        {"name": user, "credentials": [{"accessKey": user, "secretKey": f"{user}-word"}]}
        | {"actions": ["Admin", "Read", "Write", "List"]}
        for user in users
    ]
    (processes.directory / "s3.json").write_text(json.dumps({"identities": identities}))
    (processes.directory / "s3").mkdir()
    ports = {
        f"{part}.port{kind}": free_port()
        for part in ("master", "volume", "filer", "s3")
        for kind in ("", ".grpc")
    }
    command = [program("weed"), "server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-dir=s3", "-s3"]
    command += ["-s3.config=s3.json", "-master.volumeSizeLimitMB=64", "-master.telemetry=false"]
    command += ["-s3.port.iceberg=0"]
    server = processes.start([*command, *(f"-{name}={port}" for name, port in ports.items())])
    server.port = ports["s3.port"]
    eventually(lambda: listening(server.port) or server.process.poll() is not None, timeout=90)
    assert server.process.poll() is None, server.log.read_text()
    return server


def s3_client(url, user, secret=None, version="s3v4"):
    config = Config(signature_version=version, s3={"addressing_style": "path"}, proxies={})
    keys = {"aws_access_key_id": user, "aws_secret_access_key": secret or f"{user}-word"}
    return boto3.client("s3", "us-east-1", endpoint_url=url, config=config, **keys)


def test_signed_ranges_work_links_share_an_entry_and_an_expired_one_gets_nothing(
    processes, tmp_path
):
    proxy = processes.proxy_for("s3", [start_s3(processes, ["ann", "bob"]).url])
    ann, bob = (s3_client(proxy.url, user) for user in ("ann", "bob"))
    data, named = os.urandom(20_000_000), {"Bucket": "files", "Key": "a table+1.bin"}
    ann.create_bucket(Bucket="files")
    ann.put_object(**named, Body=data)

    def link(client, seconds=60):
        return client.generate_presigned_url("get_object", named, ExpiresIn=seconds)

    def confirmed():
        return proxy.stats()["requests"]["revalidated"]

    assert ann.get_object(**named, Range="bytes=100-199")["Body"].read() == data[100:200]
    assert download(link(ann)) == data and confirmed() == 0
    assert download(link(bob)) == data and confirmed() == 1
    assert bob.get_object(**named, Range="bytes=-70")["Body"].read() == data[-70:]
    assert confirmed() == 2
    bob.download_file(*named.values(), str(tmp_path / "in-parts"))
    assert (tmp_path / "in-parts").read_bytes() == data

    brief = link(bob, seconds=1)
    time.sleep(2.1)
    assert download(brief) == download(brief.partition("?")[0]) == 403
    with pytest.raises(ClientError, match="SignatureDoesNotMatch"):
        s3_client(proxy.url, "bob", "guess").get_object(**named)

    ann.put_object(**named, Body=b"new")
    for client in (ann, bob):  # A checksum of the whole must not come with a part.
        assert client.get_object(**named)["Body"].read() == b"new"
        assert client.get_object(**named, Range="bytes=1-1")["Body"].read() == b"e"
