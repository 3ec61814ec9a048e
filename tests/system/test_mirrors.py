"""apt and pip, through the files that `config init --for` prints."""

import getpass
import hashlib
import os
import subprocess
import sys
import time
import zipfile
from email.utils import formatdate

import pytest

from tests.support.needs import program
from tests.support.peers import start_nginx

pytestmark = pytest.mark.slow


def publish(file, data, edition):
    """nginx makes its ETag of the size and the second, so each edition has a second of its own."""
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(data)
    os.utime(file, (time.time() - 10**6 + 10 * edition,) * 2)


class Repository:
    def __init__(self, processes, package):
        self._package, self._root = package, processes.directory / package
        self._root.mkdir()
        self.url = start_nginx(processes, f"root {self._root};").url + "/debian"

    def release(self, version):
        name, tree = f"{self._package}_{version}_all.deb", self._root / f"tree-{version}"
        control = f"Package: {self._package}\nVersion: {version}\nArchitecture: all\n"
        publish(tree / "DEBIAN/control", f"{control}Maintainer: -\nDescription: -\n".encode(), 0)
        publish(tree / "data", os.urandom(400_000), 0)
        (deb := self._root / "debian/pool" / name).parent.mkdir(parents=True, exist_ok=True)
        subprocess.run([program("dpkg-deb"), "-b", tree, deb], check=True, capture_output=True)
        digest = hashlib.sha256(deb.read_bytes()).hexdigest()
        index = f"{control}Filename: pool/{name}\nSize: {deb.stat().st_size}\nSHA256: {digest}\n"
        listed = (
            f" {hashlib.sha256(index.encode()).hexdigest()} {len(index)} main/binary-all/Packages"
        )
        release = (
            f"Suite: stable\nDate: {formatdate(10**9 + version, usegmt=True)}\nSHA256:\n{listed}\n"
        )
        suite = self._root / "debian/dists/stable"
        publish(suite / "main/binary-all/Packages", index.encode(), version)
        publish(suite / "Release", release.encode(), version)


def apt_download(home, proxy_url, urls, *packages):
    """As a new machine. Gives what apt printed if it failed, or else the files that it got."""
    (home / "lists/partial").mkdir(parents=True)
    lines = (f"deb [trusted=yes arch=all] {url} stable main\n" for url in urls)
    (home / "sources.list").write_text("".join(lines))
    (home / "apt.conf").write_text(
        f'Dir::Etc "{home}"; Dir::State "{home}"; Dir::State::status "/dev/null"; '
        f'Dir::Cache "{home}"; Acquire::http::Proxy "{proxy_url}"; Acquire::Languages "none"; '
        f'APT::Sandbox::User "{getpass.getuser()}";'
    )
    environment = {"PATH": os.environ["PATH"], "APT_CONFIG": str(home / "apt.conf")}
    for words in (["update", "--error-on=any"], ["download", *packages]):
        command = [program("apt-get"), *words]
        done = subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True)
        if done.returncode:
            return done.stdout + done.stderr
    return sorted(each.name for each in home.glob("*.deb"))


def test_apt_gets_packages_from_the_cache_and_no_repository_anothers(processes, tmp_path):
    named = [Repository(processes, name) for name in ("alpha", "beta")]
    stranger, urls = Repository(processes, "gamma"), [each.url for each in named]
    proxy = processes.proxy_for("apt", urls)
    for version in (1, 2):
        for repository in (*named, stranger):
            repository.release(version)
        for machine, hits in (("first", 0), ("second", 2)):
            before = proxy.stats()["requests"]["hit"]
            files = apt_download(
                tmp_path / f"{machine}-{version}", proxy.url, urls, "alpha", "beta"
            )
            assert files == [f"alpha_{version}_all.deb", f"beta_{version}_all.deb"]
            assert proxy.stats()["requests"]["hit"] == before + hits
    assert "404" in apt_download(tmp_path / "stranger", proxy.url, [stranger.url], "alpha")
    as_mirror = apt_download(tmp_path / "direct", "DIRECT", [f"{proxy.url}/debian"], "alpha")
    assert as_mirror == ["alpha_2_all.deb"]


def release_wheel(root, version):
    (packages := root / "packages").mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(packages / f"alpha-{version}-py3-none-any.whl", "w") as wheel:
        about = f"alpha-{version}.dist-info"
        wheel.writestr("alpha.bin", os.urandom(400_000))
        wheel.writestr(
            f"{about}/METADATA", f"Metadata-Version: 2.1\nName: alpha\nVersion: {version}\n"
        )
        wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
    digests = {f.name: hashlib.sha256(f.read_bytes()).hexdigest() for f in packages.iterdir()}
    links = (
        f'<a href="../../packages/{name}#sha256={digests[name]}">{name}</a>' for name in digests
    )
    publish(root / "simple/alpha/index.html", "\n".join(links).encode(), version)


def test_pip_gets_wheels_from_the_cache_and_a_new_release_at_once(processes, tmp_path):
    index = start_nginx(processes, f"root {tmp_path / 'index'}; expires 1h;")
    proxy = processes.proxy_for("pypi", [index.url])
    pip = [sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check", "download"]
    pip += ["--no-cache-dir", "--index-url", f"{proxy.url}/simple/", "alpha"]
    for version in (1, 2):
        release_wheel(tmp_path / "index", version)
        for machine, hits in (("first", 0), ("second", 1)):
            before, home = proxy.stats()["requests"]["hit"], tmp_path / f"{machine}-{version}"
            subprocess.run([*pip, "--dest", home], check=True, env={"PIP_CONFIG_FILE": os.devnull})
            assert [each.name for each in home.iterdir()] == [f"alpha-{version}-py3-none-any.whl"]
            assert proxy.stats()["requests"]["hit"] == before + hits
