"""Proxies in front of the cache, and TLS on the data port."""

import asyncio
import json
import ssl

import pytest
import trustme

from tests.support.http import Client, reply, request, until

TRUSTING = 'trusted_proxies = ["127.0.0.1", "10.0.0.0/8"]\n'
CLAIMS = {
    "X-Forwarded-For": "203.0.113.9",
    "X-Forwarded-Proto": "https",
    "X-Forwarded-Host": "www.test",
    "X-Forwarded-Port": "443",
    "X-Real-IP": "203.0.113.9",
}


@pytest.mark.parametrize(
    ("sent", "address", "scheme"),
    [
        (CLAIMS, "203.0.113.9", "https"),
        ({"X-Forwarded-For": "6.6.6.6, 203.0.113.9, 10.1.1.1"}, "203.0.113.9", "http"),
        ({"X-Forwarded-For": "10.2.2.2, 10.1.1.1"}, "10.2.2.2", "http"),
        ({"X-Forwarded-For": "6.6.6.6, <b>, 10.1.1.1"}, "10.1.1.1", "http"),
        ({"X-Forwarded-For": "203.0.113.9:4711", "X-Forwarded-Proto": "x"}, "203.0.113.9", "http"),
        ({"X-Forwarded-Proto": "https, http", "X-Real-IP": "2001:DB8::1"}, "2001:db8::1", "http"),
        ({"Forwarded": 'for=6.6.6.6, for="[2001:db8::1]:80";proto=https'}, "2001:db8::1", "https"),
        (
            {"X-Forwarded-For": "1.2.3.4", "Forwarded": "for=1.2.3.4;proto=https"},
            "1.2.3.4",
            "https",
        ),
        ({"X-Forwarded-For": "1.2.3.4", "Forwarded": "for=6.6.6.6;proto=https"}, "1.2.3.4", "http"),
        ({"X-Forwarded-Proto": "HTTPS"}, "127.0.0.1", "https"),
    ],
)
async def test_a_trusted_proxy_is_believed(configured, origin, tmp_path, sent, address, scheme):
    rig = await configured(TRUSTING + 'access_log = "log"\naccess_log_format = "json"')
    for _ in range(2):
        await rig.get("/", sent)
    await rig.stop()
    (seen,) = origin.seen
    assert [seen[name] for name in ("X-Forwarded-For", "X-Real-IP")] == [address] * 2
    assert seen["X-Forwarded-Proto"] == scheme
    lines = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert [(line["client"], line["scheme"]) for line in lines] == [(address, scheme)] * 2


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        ({}, 200),
        ({"X-Forwarded-For": "127.0.0.1"}, 200),
        ({"X-Forwarded-For": "unknown"}, 403),
        ({"Forwarded": "for=_hidden"}, 403),
        ({"X-Forwarded-For": "127.0.0.1", "X-Real-IP": "1.2.3.4"}, 403),
    ],
)
async def test_a_purge_needs_every_forwarding_field_to_allow_it(configured, sent, status):
    rig = await configured(TRUSTING + 'purge_from = "127.0.0.1"')
    assert (await rig.get("/", sent, "PURGE")).status == status


async def test_nobody_else_is_believed(configured, origin):
    rig = await configured('trusted_proxies = "10.0.0.0/8"\npurge_from = "203.0.113.9"')
    await rig.get("/", CLAIMS | {"Forwarded": "for=203.0.113.9;proto=https"})
    assert [origin.seen[0][name] for name in CLAIMS] == [
        "127.0.0.1",
        "http",
        None,
        None,
        "127.0.0.1",
    ]
    assert (await rig.get("/", CLAIMS, "PURGE")).status == 403


@pytest.mark.parametrize("name", ["X-Forwarded-Proto", "X-Forwarded-Host", "X-Forwarded-Port"])
async def test_what_the_origin_is_told_of_the_site_is_in_the_key(configured, origin, name):
    origin.answer = lambda request: reply(str(request[name]))
    rig = await configured(TRUSTING)
    for _ in range(2):
        assert (await rig.get("/", {name: CLAIMS[name]})).text == CLAIMS[name]
        assert (await rig.get("/", {"X-Forwarded-For": "203.0.113.9"})).text != CLAIMS[name]
    assert len(origin.seen) == 2
    assert json.loads((await rig.purge("url=/")).body)["purged"] == 2


def issue(tmp_path):
    """Writes a new certificate, and returns a client's context that trusts only that one."""
    authority, context = trustme.CA(), ssl.create_default_context()
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    issued.private_key_pem.write_to_path(tmp_path / "key.pem")
    authority.configure_trust(context)
    return context


async def test_tls_and_its_reload(configured, origin, tmp_path, caplog):
    async def connect(context):
        return Client(*await asyncio.open_connection("127.0.0.1", rig.port, ssl=context))

    origin.answer = lambda request: reply(request.body or b"x" * 3_000_000)
    text = 'tls_cert = "cert.pem"\ntls_key = "key.pem"'
    first, rig = issue(tmp_path), await configured(text)
    old = await connect(first)
    assert len((await old.send(request()).response()).body) == 3_000_000
    assert origin.seen[0]["X-Forwarded-Proto"] == "https"

    second = issue(tmp_path)
    rig.reload(text)
    assert (await old.send(request()).response()).cache == "hit"
    upload = request("/up", method="PUT", body=b"u" * 2_000_000)
    assert len((await (await connect(second)).send(upload).response()).body) == 2_000_000

    trustme.CA().issue_cert("a").private_key_pem.write_to_path(tmp_path / "key.pem")
    rig.reload(text)
    assert "is not that of" in caplog.text
    assert (await (await connect(second)).send(request()).response()).cache == "hit"


@pytest.mark.parametrize("sent", [b"", b"\x16\x03", request()])
async def test_a_handshake_that_stalls_or_is_none_is_closed(configured, tmp_path, sent):
    issue(tmp_path)
    rig = await configured('tls_cert = "cert.pem"\ntls_key = "key.pem"\nclient_timeout = "100ms"')
    assert b"HTTP" not in await (await rig.connect()).send(sent).reader.read()
    await until(lambda: not rig.proxy.server._handshakes)
