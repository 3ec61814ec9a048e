"""pip, curl and ffmpeg, through a proxy on disk in front of nginx."""

import random
import subprocess
import sys
import zipfile

import pytest

from tests.support.needs import program
from tests.support.peers import start_nginx
from tests.support.processes import eventually


@pytest.fixture
def site(processes, tmp_path):
    (root := tmp_path / "site").mkdir()
    log, logging = tmp_path / "sent.log", "log_format sent '$body_bytes_sent';"
    origin = start_nginx(processes, f"root {root}; expires 1h; access_log {log} sent;", logging)
    proxy = processes.proxy(origin.url, "--store", f"disk://{tmp_path}/store")
    proxy.root, proxy.origin = root, origin.url
    proxy.sent = lambda: sum(map(int, log.read_text().split()))
    return proxy


def run(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout


def test_pip_downloads_a_wheel_from_the_origin_once(site, tmp_path):
    (folder := site.root / "simple/big").mkdir(parents=True)
    name = "big-1.0-py3-none-any.whl"
    (folder / "index.html").write_text(f'<!DOCTYPE html><a href="{name}">{name}</a>')
    with zipfile.ZipFile(folder / name, "w") as wheel:
        wheel.writestr("big/data", random.Random(1).randbytes(20 * 2**20))
        wheel.writestr(
            "big-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: big\nVersion: 1.0"
        )
        wheel.writestr("big-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any")
    pip = [
        "env",
        "PIP_CONFIG_FILE=/dev/null",
        sys.executable,
        "-m",
        "pip",
        "--isolated",
        "download",
    ]
    pip += ["--no-cache-dir", "--disable-pip-version-check", "--index-url", f"{site.url}/simple"]
    for turn in "12":
        run(*pip, "--dest", tmp_path / turn, "big")
        assert (tmp_path / turn / name).read_bytes() == (folder / name).read_bytes()
    assert site.sent() == sum(file.stat().st_size for file in folder.iterdir())


def test_curl_resumes_a_download_and_hits_the_second_time(site, tmp_path):
    (site.root / "image.iso").write_bytes(whole := random.Random(1).randbytes(30 * 2**20))
    for turn in range(2):
        (partial := tmp_path / "image.iso").write_bytes(whole[:10_000_000])
        head = run(program("curl"), "-sfC-", "-D-", "-o", partial, f"{site.url}/image.iso")
        assert partial.read_bytes() == whole
        assert (b"parsicache; hit" in head) == bool(turn)
    assert run("curl", "-sf", f"{site.url}/image.iso") == whole
    eventually(lambda: site.sent() == len(whole))


def test_ffmpeg_seeks_in_a_video_and_hits_the_second_time(site):
    ffmpeg = [program("ffmpeg"), "-v", "error"]
    noise = "nullsrc=s=320x240:r=25:d=60,noise=alls=100:allf=t"
    run(
        *ffmpeg,
        "-f",
        "lavfi",
        "-i",
        noise,
        "-c:v",
        "mjpeg",
        "-q:v",
        "2",
        video := site.root / "v.mov",
    )

    def frame(source):
        return run(*ffmpeg, "-ss", "40", "-i", source, "-frames:v", "1", "-f", "md5", "-")

    assert frame(f"{site.url}/v.mov") == frame(video)
    first = site.stats()["requests"]
    assert first["miss"] > 1
    assert frame(f"{site.url}/v.mov") == frame(video)
    assert site.stats()["requests"]["hit"] - first["hit"] == first["hit"] + first["miss"]
    assert site.sent() < video.stat().st_size / 2
