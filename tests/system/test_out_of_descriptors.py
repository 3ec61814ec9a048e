"""With no descriptor to spare, or just one, no listener leaves a traceback or stops for good."""

import contextlib
import os
import resource
import socket
import ssl

import pytest
import trustme

from tests.support.processes import eventually, free_port

PROXY_LINE = b"PROXY TCP4 10.0.0.7 10.0.0.1 1 80\r\n"


def connect(address):
    link = socket.socket(socket.AF_UNIX if isinstance(address, str) else socket.AF_INET)
    link.settimeout(10)
    link.connect(address)
    return link


def ask(link, path, start=b"", tls=None):
    """The start of the answer. It is empty if the connection is closed without one."""
    with link, contextlib.suppress(OSError):
        link.sendall(start)
        with tls.wrap_socket(link, server_hostname="a.test") if tls else link as stream:
            stream.sendall(
                b"GET %b HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n" % path
            )
            return stream.makefile("rb").read()[:12]
    return b""


@contextlib.contextmanager
def with_spare_descriptors(service, spare):
    pid = service.process.pid
    used = set(map(int, os.listdir(f"/proc/{pid}/fd")))
    free = sorted(set(range(len(used) + spare + 1)) - used)
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (free[spare], limits[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)


def assert_survives(service, address, paths, *how):
    """It is first asked while short, so that nothing has been imported or opened for it yet."""
    for spare in (1, 2):
        with with_spare_descriptors(service, spare):
            for path in paths:
                ask(connect(address), path, *how)
    with with_spare_descriptors(service, 0):
        links = [connect(address) for _ in range(3)]
        links[0].settimeout(0.15)  # It is either closed at once or left waiting.
        ask(links[0], paths[0], *how)
    for link in links[1:]:
        ask(link, paths[0], *how)
    eventually(lambda: ask(connect(address), paths[0], *how) == b"HTTP/1.1 200")
    assert "Traceback" not in (log := service.log.read_text()), log


def test_the_proxys_listeners(processes, tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context()
    authority.issue_cert("a.test").private_key_and_cert_chain_pem.write_to_path(tmp_path / "a.pem")
    authority.configure_trust(tls)
    ways = {
        "http": (),
        "https": (b"", tls),
        "proxy+http": (PROXY_LINE,),
        "proxy+https": (PROXY_LINE, tls),
    }
    ports, path = {scheme: free_port() for scheme in ways}, str(tmp_path / "s")
    flags = [f"--listen={scheme}://127.0.0.1:{port}" for scheme, port in ports.items()]
    flags += [f"--listen=unix://{path}", "--tls-cert=a.pem", "--trusted-proxies=127.0.0.1"]
    proxy = processes.proxy(processes.parsicache("origin").url, *flags, "--policy=lru")
    admin = ("127.0.0.1", int(proxy.admin.rpartition(":")[2]))
    assert_survives(proxy, admin, [b"/", b"/metrics", b"/stats", b"/costs", b"/none"])
    for scheme, how in ways.items():
        assert_survives(proxy, ("127.0.0.1", ports[scheme]), [b"/a", b"/" + scheme.encode()], *how)
    assert_survives(proxy, path, [b"/a", b"/unix"])


@pytest.mark.parametrize("command", ["oracle", "origin"])
def test_the_other_services(processes, command):
    service = processes.parsicache(command)
    assert_survives(service, ("127.0.0.1", service.port), [b"/healthz", b"/metrics", b"/stats"])
