"""Several addresses at once: plain and TLS, both families, a unix socket, the PROXY protocol."""

import json
import socket
import ssl
import struct
import time

import pytest
import trustme

from parsicache.listening import listening_on
from parsicache.values import Listen
from tests.support.needs import lacking, program
from tests.support.processes import cli, eventually, free_port

GET = b"GET /objects/a HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n"
BINARY = b"\r\n\r\n\0\r\nQUIT\n"


@pytest.fixture
def start(processes, tmp_path):
    """The proxy has `client_tls`, and `logged()` for the clients and schemes in its access log."""
    authority, log = trustme.CA(), tmp_path / "access.json"
    authority.issue_cert("a.test").private_key_and_cert_chain_pem.write_to_path(tmp_path / "a.pem")
    origin = processes.parsicache("origin")

    def start(addresses, *flags):
        flags += ("--access-log", log, "--access-log-format", "json", "--policy", "lru")
        proxy = processes.proxy(origin.url, *(f"--listen={each}" for each in addresses), *flags)
        proxy.client_tls = ssl.create_default_context()
        authority.configure_trust(proxy.client_tls)
        lines = lambda: map(json.loads, log.read_text().splitlines())  # noqa: E731
        proxy.logged = lambda: [(line["client"], line["scheme"]) for line in lines()]
        return proxy

    return start


def ask(address, *pieces, tls=None, source=None):
    """What comes for a GET that follows `pieces`."""
    family = {str: socket.AF_UNIX}.get(type(address)) or socket.getaddrinfo(*address)[0][0]
    with socket.socket(family) as link:
        link.settimeout(10)
        if source:
            link.bind((source, 0))
        link.connect(address)
        for piece in pieces[:-1]:
            link.sendall(piece)
            time.sleep(0.02)
        try:
            if tls is None:
                link.sendall(b"".join([*pieces[-1:], GET]))
                return link.makefile("rb").read()
            link.sendall(b"".join(pieces[-1:]))
            with tls.wrap_socket(link, server_hostname="a.test") as secured:
                secured.sendall(GET)
                return secured.makefile("rb").read()
        except ConnectionError:
            return b""


def test_plain_tls_and_a_unix_socket_share_one_proxy(start, tmp_path):
    with socket.socket(socket.AF_UNIX) as left_behind:
        left_behind.bind(path := str(tmp_path / "s"))
    secure = ("127.0.0.1", free_port())
    proxy = start([f"https://127.0.0.1:{secure[1]}", f"unix://{path}"], "--tls-cert", "a.pem")
    assert b"stored" in ask(("127.0.0.1", proxy.port))
    assert b"parsicache; hit" in ask(path)
    assert b"stored" in ask(secure, tls=proxy.client_tls)
    eventually(lambda: [scheme for _, scheme in proxy.logged()] == ["http", "http", "https"])

    second = cli("proxy", "--origin", "http://127.0.0.1:1", "--listen", f"unix://{path}")
    assert (second.returncode, "it is already in use" in second.stderr) == (2, True)
    assert b" 200 " in ask(path)
    assert proxy.stop() == 0 and not (tmp_path / "s").exists()


@pytest.mark.parametrize("hosts", [["[::]"], ["0.0.0.0", "[::]"]])
def test_both_families_are_served(hosts):
    """The sockets are only bound, so nobody beyond this machine is ever served."""
    if not socket.has_dualstack_ipv6():
        lacking("IPv6")
    port = free_port()
    with listening_on([Listen.parse(f"{host}:{port}") for host in hosts]):
        for host in ("127.0.0.1", "::1"):
            with socket.create_connection((host, port), 5) as link:
                assert link.getpeername()[0] == host


def test_the_proxy_protocol_names_the_visitor_and_only_a_trusted_peer_may_speak_it(start):
    address = ("127.0.0.1", free_port())
    proxy = start([f"proxy+http://127.0.0.1:{address[1]}"], "--trusted-proxies", "127.0.0.1")
    line = b"PROXY TCP4 203.0.113.7 192.0.2.1 5000 80\r\n"
    six = socket.inet_pton(socket.AF_INET6, "2001:db8::1") * 2 + b"ports and more"
    binary = BINARY + struct.pack("!BBH", 0x21, 0x21, len(six)) + six
    headers = [
        ([line], "203.0.113.7"),
        ([line[:3], line[3:20], line[20:-1], line[-1:]], "203.0.113.7"),
        ([binary[:14], binary[14:]], "2001:db8::1"),
        ([b"PROXY UNKNOWN\r\n"], "127.0.0.1"),
        ([BINARY + b"\x20\0\0\0"], "127.0.0.1"),
    ]
    for pieces, _ in headers:
        assert ask(address, *pieces).startswith(b"HTTP/1.1 200")
    for wrong in (
        b"",
        b"PROXY TCP4 1.2.3 1.2.3.4 1 2\r\n",
        b"PROXY " * 30,
        BINARY + b"\x21\x11\0\0",
    ):
        assert ask(address, wrong) == b""
    assert ask(address, line, source="127.0.0.2") == b""
    eventually(lambda: [client for client, _ in proxy.logged()] == [each for _, each in headers])
    assert "it did not begin with a PROXY header" in proxy.log.read_text()


def test_haproxy_passes_tls_on_with_the_visitors_address(start, processes, tmp_path):
    behind, front = free_port(), free_port()
    flags = ("--trusted-proxies", "127.0.0.1", "--tls-cert", "a.pem")
    proxy = start([f"proxy+https://127.0.0.1:{behind}"], *flags)
    (file := tmp_path / "haproxy.cfg").write_text(
        f"listen tls\n mode tcp\n bind 127.0.0.1:{front}\n"
        f" server cache 127.0.0.1:{behind} send-proxy-v2\n"
    )
    processes.start([program("haproxy"), "-db", "-f", file], front)
    answer = ask(("127.0.0.1", front), tls=proxy.client_tls, source="127.0.0.9")
    assert answer.startswith(b"HTTP/1.1 200")
    eventually(lambda: proxy.logged() == [("127.0.0.9", "https")])
