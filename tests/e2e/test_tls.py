"""Certificates, tickets, 0-RTT, client certificates and key updates."""
import base64
import random
import re
import ssl
from datetime import datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from harness import V1, V2, build_option, quic, wait_until
from harness.clients import NAME
from harness.edge import quicedge
from harness.h3 import Frames
from harness.pki import Authority
from harness.relay import Relay

ONLY_TLS13 = "--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+AES-128-GCM"
EARLY = {"early_data": True}


def der(certificate):
    return ssl.PEM_cert_to_DER_cert(certificate.chain.read_text())


def self_signed(certificate, subject):
    """For the same key, and valid in 2020. Debian 13's openssl refuses `-days -1`."""
    key = serialization.load_pem_private_key(certificate.key.read_bytes(), None)
    name = x509.Name.from_rfc4514_string(subject)
    builder = x509.CertificateBuilder(name, name, key.public_key(), serial_number=1)
    builder = builder.not_valid_before(datetime(2020, 1, 1)).not_valid_after(datetime(2021, 1, 1))
    return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


@pytest.fixture
def memory(tmp_path):
    """The flags with which gtlsclient keeps its ticket."""
    return f"--session-file={tmp_path}/session", f"--tp-file={tmp_path}/parameters", "--wait-for-ticket"


def test_the_certificate_fits_the_name_and_the_clients_signatures(start_edge, network, client,
                                                                  authority, tmp_path):
    default, wild = authority.issue("default.test"), authority.issue("*.wild.test")
    rsa, ecdsa = authority.issue("a.wild.test", kind="rsa"), authority.issue("a.wild.test")
    edge = start_edge(certificate=[each.table for each in (default, wild, rsa, ecdsa)],
                      env={"SSLKEYLOGFILE": tmp_path / "keys"})
    assert "SSLKEYLOGFILE" in edge.log
    for name, signatures, expected in (
            ("unknown.test", "", default), ("B.Wild.test", "", wild), ("wild.test", "", default),
            ("a.wild.test", "", ecdsa), ("a.wild.test", ":-SIGN-ALL:+SIGN-RSA-PSS-RSAE-SHA256", rsa)):
        with Relay(network, edge) as relay:
            assert client.get(relay, ONLY_TLS13 + signatures, name=name).body == b"ok"
        assert der(expected) in relay.server_handshake(tmp_path / "keys"), name


def test_a_client_gets_a_certificate_that_it_can_verify_if_there_is_one(start_edge, network, client,
                                                                        authority, tmp_path):
    default, addresses = authority.issue("default.test"), authority.issue(
        "b.test", f"IP:{network.EDGE}", f"IP:{network.EDGE6}")
    exact, wild = authority.issue("a.wild.test"), authority.issue("*.wild.test", kind="rsa")
    edge = start_edge(certificate=[each.table for each in (default, addresses, exact, wild)],
                      env={"SSLKEYLOGFILE": tmp_path / "keys"})
    for address in (network.EDGE, network.EDGE6):  # quic-go verifies it, and sends no SNI for it
        assert Frames(client, edge, name=address, address=address).get(authority="b.test").status == 200
    with Relay(network, edge) as relay:
        only_rsa = ONLY_TLS13 + ":-SIGN-ALL:+SIGN-RSA-PSS-RSAE-SHA256"
        assert client.get(relay, only_rsa, name="a.wild.test").body == b"ok"
    assert der(wild) in relay.server_handshake(tmp_path / "keys")


def test_600_authorities_may_issue_client_certificates(start_edge, client, authority, certificate,
                                                       tmp_path):
    bundle = tmp_path / "bundle.pem"
    others = (self_signed(authority.root, subject=f"CN={n:060},O={n:060}") for n in range(599))
    bundle.write_bytes(b"".join(others) + authority.file.read_bytes())
    edge = start_edge(certificate=[{**certificate.table, "client_ca": bundle}])
    assert client.get(edge, *showing(authority.issue("known"))).body == b"ok"
    assert client.get(edge).close_code == 0x100 + 116


def test_check_refuses_a_chain_that_no_client_would_take(make_edge, certificate, long_chain, tmp_path):
    (tmp_path / "huge.pem").write_text(long_chain.chain.read_text() * 11)
    edge = make_edge(certificate=[{"chain": tmp_path / "huge.pem", "key": certificate.key}])
    done = quicedge("check", "-c", edge.file)
    assert done.returncode == 2 and "more than 100 KiB" in done.stderr


def test_a_chain_of_10_kb_arrives_intact(start_edge, network, client, long_chain, tmp_path):
    edge = start_edge(certificate=[long_chain.table], env={"SSLKEYLOGFILE": tmp_path / "keys"})
    with Relay(network, edge) as relay:
        assert client.get(relay).body == b"ok"
    assert len(relay.server_handshake(tmp_path / "keys")) > 10_000


def test_check_names_a_wrong_key_and_warns_of_an_expired_certificate(make_edge, authority, certificate,
                                                                     tmp_path):
    other = authority.issue("other.test")
    done = quicedge("check", "-c", make_edge(certificate=[{**certificate.table, "key": other.key}]).file)
    assert done.returncode == 2 and f"{other.key}: this key does not match" in done.stderr

    (tmp_path / "old.pem").write_bytes(self_signed(other, "CN=other.test"))
    done = quicedge("check", "-c",
                    make_edge(certificate=[{"chain": tmp_path / "old.pem", "key": other.key}]).file)
    assert done.returncode == 0 and "expired on" in done.stderr


@pytest.mark.parametrize("flags, version", [(["--version=v1"], V1),
                                            (["--version=v1", "--available-versions=v2,v1"], V2)])
def test_a_hello_retry_request_leads_to_a_page(start_edge, network, client, flags, version):
    with Relay(network, start_edge()) as relay:
        fetch = client.get(relay, "--groups=-GROUP-ALL:+GROUP-SECP521R1:+GROUP-SECP256R1", *flags)
    first = quic.packets(relay.sent[0])[0]
    initials = relay.server_packets("initial")
    stream = quic.crypto_stream(quic.Keys.initial(version, first.dcid, "server"), initials)
    assert stream[6:14].hex() == "cf21ad74e59a6111"  # RFC 8446 §4.1.3
    assert (fetch.body, fetch.version) == (b"ok", version)


def test_chromium_gets_a_post_quantum_key_exchange_from_a_current_library(start_edge, network, client):
    current = build_option("boringssl_root") or build_option("tls") == "aws-lc"
    with Relay(network, start_edge()) as relay:
        assert ">ok<" in client.chromium(relay)
    keys = quic.Keys.initial(V1, quic.packets(relay.sent[0])[0].dcid, "server")
    initials = relay.server_packets("initial")
    hello = quic.Reader(quic.crypto_stream(keys, [p for p in initials if p.scid == initials[0].scid]))
    hello.take(44)  # up to the extensions of a ServerHello with no session ID
    extensions = {}
    while hello.rest:
        kind = hello.integer(2)
        extensions[kind] = hello.take(hello.integer(2))
    key_share, x25519, x25519_mlkem768 = 51, b"\x00\x1d", b"\x11\xec"
    assert extensions[key_share][:2] == (x25519_mlkem768 if current else x25519)


def test_a_tls_alert_closes_with_its_crypto_error(start_edge, network):
    caller = quic.Caller(network.client, start_edge())
    assert caller.close_code(quic.client_hello(suites="1304")) == 0x100 + 40


def test_a_ticket_works_across_workers_restarts_and_a_new_secret(start_edge, client, memory,
                                                                 secret_file):
    edge = start_edge(dataplane={"driver": "tap", "workers": 3},
                      cluster={"secret_file": secret_file("a")})
    for _ in range(7):
        assert client.get(edge, *memory).body == b"ok"
    assert edge.metric("resumptions_total") == 6
    assert edge.stop() == 0

    edge = start_edge(cluster={"secret_file": secret_file("b", "a"), "server_id": 2},
                      address="192.0.2.11")
    assert client.get(edge, *memory).body == b"ok"
    assert edge.metric("resumptions_total") == 1


def test_a_ticket_is_bound_to_its_version_and_name(start_edge, client, memory):
    edge = start_edge(tls=EARLY)
    for flags, name, resumes in ((["--version=v1", "--available-versions=v2,v1"], NAME, False),
                                 (["--version=v2"], NAME, True), (["--version=v1"], NAME, False),
                                 (["--version=v1"], f"www.{NAME}", False),
                                 (["--version=v1"], f"www.{NAME}", True)):
        before = edge.metric("resumptions_total")
        assert client.get(edge, *memory, *flags, name=name).body == b"ok"
        assert edge.metric("resumptions_total") - before == resumes, (flags, name)


@pytest.mark.parametrize("second", [["--version=v1"], ["--version=v1", "--available-versions=v2,v1"]],
                         ids=["in v1", "with a switch"])
def test_a_safe_request_in_0rtt_goes_upstream_as_early_data(start_edge, start_backend, client, memory,
                                                            second):
    backend = start_backend()
    edge = start_edge(tls=EARLY, **backend.sections)
    client.get(edge, *memory, "--version=v1")
    assert client.get(edge, *memory, *second).body == b"hello"
    assert [request.headers["Early-Data"] for request in backend.requests] == [None, "1"]
    assert edge.metric("early_data_total", result="accepted") == 1


def test_0rtt_is_off_by_default(start_edge, client, memory):
    edge = start_edge()
    client.get(edge, *memory)
    fetch = client.get(edge, *memory)
    assert fetch.body == b"ok" and edge.metric("resumptions_total") == 1
    assert edge.metric("early_data_total", result="accepted") == 0


@pytest.mark.parametrize("change", ["secret", "early_data", "limits"])
def test_refused_0rtt_is_served_once_in_1rtt(start_edge, start_backend, client, memory, secret_file,
                                             change):
    backend = start_backend()
    edge = start_edge(tls=EARLY, cluster={"secret_file": secret_file("a")}, **backend.sections)
    client.get(edge, *memory)
    assert edge.reload(**{"secret": {"cluster": {"secret_file": secret_file("b")}},
                          "early_data": {"tls": {"early_data": False}},
                          "limits": {"transport": {"max_streams": 5}}}[change])
    assert client.get(edge, *memory, "/again").body == b"hello"
    assert [(r.path, r.headers["Early-Data"]) for r in backend.requests[1:]] == [("/again", None)]
    assert edge.metric("early_data_total", result="refused") == 1


def test_an_unsafe_request_in_0rtt_waits_for_the_handshake(start_edge, start_backend, network, client,
                                                           memory, tmp_path):
    class Deaf(Relay):
        hears = False

        def down(self, datagram):
            if self.hears:
                super().down(datagram)

    backend = start_backend()
    edge = start_edge(tls=EARLY, **backend.sections)
    client.get(edge, *memory)
    (tmp_path / "form").write_text("a=1")
    with Deaf(network, edge) as relay:
        fetch = client.start(relay, *memory, "--http-method=POST", f"--data={tmp_path}/form")
        edge.wait_for_metric("early_data_total", result="accepted")
        edge.wait_for_metric("open_requests")
        assert client.get(edge, "/later").status == 200
        assert [request.path for request in backend.requests] == ["/", "/later"]
        relay.hears = True
        assert fetch.wait().body == b"hello"
    post = backend.requests[2]
    assert (post.method, post.body, post.headers["Early-Data"]) == ("POST", b"a=1", None)


def test_a_replayed_0rtt_flight_reaches_the_backend_once(start_edge, start_backend, network, client,
                                                         memory):
    backend = start_backend(host=network.client)
    edge = start_edge(dataplane={"driver": "tap", "workers": 3}, tls=EARLY, **backend.sections)
    client.get(edge, *memory)
    with Relay(network, edge) as relay:
        assert client.get(relay, *memory, "/once").body == b"hello"
    callers = [quic.Caller(network.client, edge) for _ in range(12)]
    for caller in callers:
        caller.ask(relay.sent[0])
    edge.wait_for_metric("early_data_total", 12, result="replayed")
    assert [(r.path, r.headers["Early-Data"]) for r in backend.requests[1:]] == [("/once", "1")]


@pytest.fixture
def protected(start_edge, start_backend, certificate, authority):
    """secret.NAME requires a client certificate, maybe.NAME asks for one, and NAME does neither."""
    backend = start_backend()
    edge = start_edge(**backend.sections, certificate=[
        certificate.table,
        {**certificate.table, "hosts": [f"secret.{NAME}"], "client_ca": authority.file},
        {**certificate.table, "hosts": [f"maybe.{NAME}"], "client_ca": authority.file,
         "client_auth": "optional"}])
    return edge, backend


def showing(certificate):
    return f"--cert={certificate.chain}", f"--key={certificate.key}"


def test_client_certificates_are_required_or_optional_by_name(protected, client, authority, tmp_path):
    edge, backend = protected
    known, stranger = authority.issue("known"), Authority(tmp_path).issue("stranger")
    assert client.get(edge, name=f"secret.{NAME}").close_code == 0x100 + 116
    for name in ("secret", "maybe"):
        assert client.get(edge, *showing(stranger), name=f"{name}.{NAME}").status is None
    assert not backend.requests

    for name, flags in ((f"secret.{NAME}", showing(known)), (f"maybe.{NAME}", showing(known)),
                        (f"maybe.{NAME}", ()), (NAME, showing(known))):
        assert client.get(edge, *flags, name=name).status == 200
    field = f":{base64.b64encode(der(known)).decode()}:"
    assert [request.headers["Client-Cert"] for request in backend.requests] == [field, field, None, None]


def test_a_client_may_sign_with_ed25519(protected, client, authority):
    edge, _ = protected
    known = authority.issue("known", kind="ed25519")
    assert client.get(edge, *showing(known), name=f"secret.{NAME}").status == 200


def test_a_protected_host_on_a_connection_for_another_name_gets_421(protected, client, authority):
    edge, backend = protected
    for name in (NAME, f"maybe.{NAME}"):
        for host in (f"secret.{NAME}", f"SECRET.{NAME}.:443"):
            fetch = client.get(edge, f"https://{host}/", *showing(authority.issue("known")), name=name)
            assert fetch.status == 421
    assert not backend.requests


def test_a_ticket_keeps_the_client_certificate_but_not_across_a_change_of_trust(
        protected, client, authority, certificate, memory, tmp_path):
    edge, backend = protected
    client.get(edge, *memory, *showing(authority.issue("known")), name=f"secret.{NAME}")
    assert client.get(edge, *memory, name=f"secret.{NAME}").status == 200
    assert backend.requests[1].headers["Client-Cert"] == backend.requests[0].headers["Client-Cert"]
    assert edge.reload(certificate=[{**certificate.table, "client_ca": Authority(tmp_path).file}])
    assert client.get(edge, *memory, name=f"secret.{NAME}").close_code == 0x100 + 116


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_either_side_updates_keys(start_edge, start_backend, client, version):
    body = random.Random(2).randbytes(1 << 20)
    edge = start_edge(**start_backend(body).sections)
    fetch = client.get(edge, f"--version={version}", "--key-update=1ms", "--delay-stream=200ms")
    assert fetch.body == body and re.search(r"pkt rx .* type=1RTT k=1", fetch.log)
    assert edge.metric("key_updates_total") == 0

    assert edge.reload(tls={"packets_per_key": 100})
    fetch = client.get(edge, f"--version={version}")
    assert fetch.body == body and re.search(r"pkt rx .* type=1RTT k=1", fetch.log)
    wait_until(lambda: edge.metric("key_updates_total") >= 1, "the counter")


@pytest.mark.parametrize("kind, usage, advice", [
    ("ec", "extendedKeyUsage=clientAuth", "serverAuth"),
    ("rsa", "keyUsage=keyEncipherment", "allows signatures")])
def test_check_warns_of_a_certificate_that_clients_refuse(make_edge, authority, kind, usage, advice):
    edge = make_edge(certificate=[authority.issue("example.test", kind=kind, usage=usage).table])
    assert advice in quicedge("check", "-c", edge.file).stderr


def test_check_warns_of_a_chain_that_is_too_long_for_some_clients(make_edge, authority):
    certificate = authority.issue("example.test")
    certificate.chain.write_text(certificate.chain.read_text() + authority.file.read_text() * 50)
    checked = quicedge("check", "-c", make_edge(certificate=[certificate.table]).file)
    assert checked.returncode == 0 and "15 KiB" in checked.stderr
