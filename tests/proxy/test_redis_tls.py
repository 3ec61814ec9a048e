"""TLS to one Redis server, and to a cluster."""

import asyncio
import ssl
from urllib.parse import urlencode

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from policies.errors import InputError
from proxy.limits import Buffers
from proxy.stores.redis.link import LinkError
from proxy.stores.registry import StoreConfig, open_store
from tests.proxy.test_redis import fill, hits
from tests.support.http import until
from tests.support.processes import eventually, free_port
from tests.support.redis_server import RedisServer

SCHEMES = ["rediss", "rediss+cluster"]


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Certificates and keys, in the working directory."""
    monkeypatch.chdir(tmp_path)
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    trustme.CA().cert_pem.write_to_path("other-ca.pem")
    for name, host in [("server", "127.0.0.1"), ("misnamed", "redis.example"), ("client", "proxy")]:
        issued = authority.issue_cert(host)
        issued.private_key_and_cert_chain_pem.write_to_path(f"{name}.pem")
    key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None)
    locked = serialization.BestAvailableEncryption(b"s3cret")
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked)
    (tmp_path / "locked.key").write_bytes(pem)
    (tmp_path / "junk.pem").write_text("junk")
    return tmp_path


@pytest.fixture(params=SCHEMES)
def serve(request, files, processes):
    """Starts servers that demand a client's certificate. Returns them, and a maker of URLs."""

    def node(certificate, *more):
        options = ["--tls-port", port := free_port(), "--tls-ca-cert-file", "ca.pem"]
        options += ["--tls-cert-file", certificate, "--tls-key-file", certificate]
        server = RedisServer(processes, *options, "--tls-protocols", "TLSv1.2", *more).start()
        server.tls_port = port
        return server

    def cluster_node(certificate):
        options = ["--cluster-enabled", "yes", "--cluster-port", bus := free_port()]
        options += ["--tls-cluster", "yes", "--cluster-config-file", f"{bus}.conf"]
        server = node(certificate, *options, "--cluster-announce-ip", "127.0.0.1")
        server.bus = bus
        return server

    def serve(certificate="server.pem"):
        if request.param == "rediss":
            nodes = [node(certificate)]
        else:
            one, two = nodes = [cluster_node(certificate) for _ in range(2)]
            one.client.execute_command("CLUSTER ADDSLOTSRANGE", 0, 8191)
            two.client.execute_command("CLUSTER ADDSLOTSRANGE", 8192, 16383)
            one.client.execute_command("CLUSTER MEET", "127.0.0.1", two.tls_port, two.bus)
            eventually(
                lambda: all(n.client.cluster("INFO")["cluster_state"] == "ok" for n in nodes)
            )

        def url(**options):
            options = {"ssl_ca_certs": "ca.pem", "ssl_certfile": "client.pem"} | options
            return f"{request.param}://127.0.0.1:{nodes[0].tls_port}?{urlencode(options)}"

        return nodes, url

    return serve


async def test_all_connections_share_one_context_across_reconnects(start, serve, monkeypatch):
    contexts, wrap = [], ssl.SSLContext.wrap_bio

    def spy(context, *arguments, **options):
        contexts.append(context)
        return wrap(context, *arguments, **options)

    monkeypatch.setattr(ssl.SSLContext, "wrap_bio", spy)
    nodes, url = serve()
    store = (rig := await start(store=url())).proxy.store
    await fill(rig, *(targets := [f"/{n}" for n in range(9)]))
    await asyncio.gather(*(store.run([("GET", target)], 0) for target in targets))
    before = len(contexts)
    for node in nodes:
        node.client.client_kill_filter(_type="normal")
    store._failed(LinkError("as after any failure"))
    await until(lambda: store._in_step)
    assert await hits(rig, *targets) == targets
    assert len(contexts) > before > 2
    assert len(set(contexts)) == 1


async def test_the_urls_options_are_honoured(start, serve):
    _, url = serve("misnamed.pem")
    lax = {"ssl_check_hostname": "false"}
    for options, works in [
        ({}, False),
        (lax, True),
        (lax | {"ssl_ca_certs": "other-ca.pem"}, False),
        ({"ssl_ca_certs": "other-ca.pem", "ssl_cert_reqs": "none"}, True),
        (lax | {"ssl_certfile": ""}, False),
        (lax | {"ssl_keyfile": "locked.key", "ssl_password": "s3cret"}, True),
        (lax | {"ssl_min_version": int(ssl.TLSVersion.TLSv1_3)}, False),
    ]:
        rig = await start(store=url(**options))
        assert rig.proxy.store.available == works, options
        await rig.stop()


async def test_a_renewed_certificate_is_read_and_a_broken_one_is_not(start, serve, files, caplog):
    _, url = serve()
    rig = await start(store=url(ssl_ca_certs="other-ca.pem"))
    (files / "junk.pem").replace("other-ca.pem")
    await until(lambda: "keeping the former certificates" in caplog.text)
    assert not rig.proxy.store.available
    (files / "ca.pem").replace("other-ca.pem")
    await until(lambda: rig.proxy.store.available)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("ssl_ca_certs=absent.pem", "cannot read absent.pem: No such file"),
        ("ssl_ca_certs=.", "cannot read .: Is a directory"),
        ("ssl_ca_certs=junk.pem", "junk.pem holds no certificate"),
        ("ssl_ca_path=ca.pem", "must be a directory"),
        ("ssl_certfile=ca.pem", "ca.pem must hold a certificate and its key"),
        ("ssl_certfile=client.pem&ssl_keyfile=server.pem", "client.pem and server.pem must hold"),
        ("ssl_certfile=client.pem&ssl_keyfile=locked.key", "needs its ssl_password"),
        ("ssl_keyfile=client.pem", "needs ssl_certfile"),
        ("ssl_ciphers=none", "cannot be used"),
        ("ssl_unheard_of=1", "not a valid Redis URL"),
    ],
)
def test_a_bad_file_or_option_is_named(files, scheme, options, words):
    with pytest.raises(InputError, match=words):
        open_store(StoreConfig(f"{scheme}://127.0.0.1:1?{options}"), "proxy", "site", Buffers(0))
