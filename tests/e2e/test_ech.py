"""Encrypted ClientHello, with Go's TLS client."""
import base64
import json
import re
import signal
import stat

import pytest

from harness import QUICEDGE, quic
from harness.clients import NAME
from harness.dns import publish_ech
from harness.edge import quicedge
from harness.h3 import go_program
from harness.relay import Relay

PUBLIC, SECRET = "cover.test", "secret.test"
both_transports = pytest.mark.parametrize("transport", [[], ["-tcp"]], ids=["QUIC", "TCP"])


class Key:
    def __init__(self, file):
        self.file = file
        self.record = quicedge("ech", file, "--public-name", PUBLIC, check=True).stdout
        self.config = re.search(r" ech=(\S+)", self.record)[1]


def encrypted(body):
    return {"status": 200, "body": body, "encrypted": True}


@pytest.fixture
def key(tmp_path):
    return Key(tmp_path / "ech.pem")


@pytest.fixture(scope="module")
def certificates(authority):
    return {name: authority.issue(name) for name in (PUBLIC, SECRET)}


@pytest.fixture
def site(certificates, key):
    return {"tcp": True, "tls": {"ech_keys": [key.file], "strict_sni": True},
            "certificate": [each.table for each in certificates.values()],
            "route": [{"hosts": [name], "respond": {"body": name}} for name in certificates]}


@pytest.fixture
def fetch(network, authority):
    def run(server, key, *flags, name=SECRET):
        return json.loads(network.client.run(
            go_program("echclient"), "-address", f"{server.address}:{server.port}", "-name", name,
            "-ca", authority.file, "-ech", key.config if key else "", *flags).stdout)
    return run


def test_the_command_makes_a_private_file_and_prints_its_record_again(key, tmp_path):
    assert stat.S_IMODE(key.file.stat().st_mode) == 0o600
    assert f'\n{PUBLIC}. 300 IN HTTPS 1 . alpn="h3,h2" ech={key.config}\n' in key.record
    again = quicedge("ech", key.file, "--host", "A.test,*.b.test.").stdout
    hosts = re.findall(rf"^(\S+) .* ech={re.escape(key.config)}$", again, re.M)
    assert hosts == ["a.test.", "*.b.test."]
    new = tmp_path / "new"
    for arguments, status, complaint in [((key.file, "--public-name", PUBLIC), 1, "exists already"),
                                         ((new,), 1, "add --public-name"),
                                         ((new, "--public-name", "192.0.2.1"), 2, "host name"),
                                         ((new, "--public-name", "a\nb"), 2, "a\\x0ab")]:
        done = quicedge("ech", *arguments)
        assert done.returncode == status and complaint in done.stderr
    assert not new.exists() and quicedge("ech", key.file).stdout == key.record


def test_wrong_key_files_are_reported(make_edge, key, certificate, tmp_path):
    private, _, _ = key.file.read_text().partition("-----BEGIN ECHCONFIG")
    _, mark, config = Key(tmp_path / "other").file.read_text().partition("-----BEGIN ECHCONFIG")
    (tmp_path / "mixed").write_text(private + mark + config)
    (tmp_path / "half").write_text(private)
    edge = make_edge(tls={"ech_keys": [key.file, certificate.key, "mixed", "half"]})
    done = quicedge("check", "-c", edge.file)
    assert done.returncode == 2 and done.stderr.count("no valid ECHCONFIG") == 2
    assert "no X25519 private key" in done.stderr and f"public name, {PUBLIC}" in done.stderr


@both_transports
def test_keys_rotate_by_reload(start_edge, site, fetch, key, tmp_path, transport):
    edge, new = start_edge(**site), Key(tmp_path / "new.pem")
    assert fetch(edge, key, *transport) == encrypted(SECRET)
    assert fetch(edge, None, *transport) == {**encrypted(SECRET), "encrypted": False}
    assert edge.reload(tls={"ech_keys": [new.file, key.file]})
    assert fetch(edge, key, *transport) == fetch(edge, new, *transport) == encrypted(SECRET)
    assert edge.reload(tls={"ech_keys": [new.file]})
    assert fetch(edge, key, *transport) == {"rejected": True}
    assert [edge.metric("ech_hellos_total", result=r) for r in ("decrypted", "unknown_key")] == [3, 1]


def test_a_stale_client_is_given_the_first_key_alone(start_edge, site, fetch, key, network, tmp_path):
    new, old, log = Key(tmp_path / "new.pem"), Key(tmp_path / "old.pem"), tmp_path / "keys"
    edge = start_edge(**site | {"tls": {"ech_keys": [new.file, old.file]}}, env={"SSLKEYLOGFILE": log})
    with Relay(network, edge) as relay:
        assert fetch(relay, key) == {"rejected": True}
    assert b"\xfe\x0d" + quic.prefixed(2, base64.b64decode(new.config)) in relay.server_handshake(log)


def test_chromium_recovers_from_a_stale_key_in_dns(start_edge, start_backend, client, key, authority,
                                                   certificate, certificates, tmp_path):
    backend = start_backend()
    edge = start_edge(**backend.sections, tcp=True, tls={"ech_keys": [Key(tmp_path / "new.pem").file]},
                      certificate=[certificate.table, certificates[PUBLIC].table])
    client.browse("chromium", edge, f"https://{NAME}/page", authority.file,
                  publish_ech(client.namespace, edge, key.config, alpn="h2"))
    backend.wait_for_request("/page")
    assert edge.metric("ech_hellos_total", result="unknown_key") >= 1
    assert edge.metric("ech_hellos_total", result="decrypted") >= 1


@both_transports
def test_the_inner_name_chooses_the_client_certificate_rule(start_edge, site, fetch, key, authority,
                                                            transport):
    site["certificate"][1]["client_ca"] = authority.file
    site["tls"]["strict_sni"] = False
    edge, user = start_edge(**site), authority.issue("user")
    assert "error" in fetch(edge, key, *transport)
    assert fetch(edge, key, "-chain", user.chain, "-key", user.key, *transport) == encrypted(SECRET)
    for outer_only in (key, None):
        assert fetch(edge, outer_only, "-host", SECRET, *transport, name=PUBLIC)["status"] == 421
    assert edge.reload(tls={"ech_keys": [key.file], "strict_sni": True})
    assert re.search("unrecognized name|0x170", fetch(edge, key, *transport, name="other.test")["error"])


@both_transports
def test_the_inner_name_chooses_whether_to_pass_through(start_edge, site, fetch, key, network, authority,
                                                        certificate, transport):
    behind = start_edge(host=network.add_host(), address="192.0.2.21", address6="2001:db8::21", tcp=True,
                        tls={"ech_keys": [key.file]}, route=[{"respond": {"body": "behind"}}])
    network.host.ip("address add 192.0.2.9/24 dev eth0")
    site["route"][0] = {"pool": "behind"}  # every other name, the public one too
    edge = start_edge(**site, pool={"behind": {"protocol": "quic", "tcp": True,
                                               "servers": [f"{behind.address}:443"]}})
    edge.wait_for_metric("backend_up")
    assert fetch(edge, key, *transport) == encrypted(SECRET)
    assert fetch(edge, key, *transport, name=NAME) == encrypted("behind")


def test_retry_and_version_negotiation_work_and_the_wire_shows_only_the_public_name(
        start_edge, site, fetch, key, network):
    edge = start_edge(**site, admission={"retry": "always"}, versions={"acceptable": ["v1"]})
    with Relay(network, edge) as relay:
        assert fetch(relay, key, "-v2") == encrypted(SECRET)
    assert relay.server_packets("vn") and relay.server_packets("retry")
    initials = [p for datagram in relay.sent for p in quic.packets(datagram) if p.kind == "initial"]
    for first in (initials[0], next(packet for packet in initials if packet.token)):
        flight = [p for p in initials if (p.version, p.dcid) == (first.version, first.dcid)]
        hello = quic.crypto_stream(quic.Keys.initial(first.version, first.dcid, "client"), flight)
        assert PUBLIC.encode() in hello and SECRET.encode() not in hello


def test_trace_and_inspect_say_when_a_hello_is_encrypted(start_edge, site, fetch, key, tmp_path):
    edge, capture = start_edge(**site, control=True), tmp_path / "edge.pcap"
    trace = edge.host.start(QUICEDGE, "trace", "-c", edge.file, "--json", "--pcap", capture)
    trace.wait_for_log("Tracing")
    for transport in ([], ["-tcp"]):
        assert fetch(edge, key, *transport) == encrypted(SECRET)
    trace.wait_for_log('"ech":"decrypted"', 3)
    trace.stop(signal.SIGINT)

    def inspect(*flags):
        found = json.loads(quicedge("inspect", capture, "--json", *flags).stdout)
        return found["sni"], found["ech"]

    assert (inspect(), inspect("-c", edge.file)) == ((PUBLIC, "unknown_key"), (SECRET, "decrypted"))
    assert f"{PUBLIC} (ECH?)" in quicedge("inspect", capture).stdout
