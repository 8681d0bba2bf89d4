"""`quicedge probe` against the edge and against a server that we did not write."""
import os
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace

from harness import QUICEDGE, quic
from harness.backends import QuicBackend
from harness.clients import NAME
from harness.edge import quicedge
from harness.fleet import probe
from harness.relay import Relay

V1, V2 = "0x00000001", "0x6b3343cf"


def summary(report):
    (instance,) = report["instances"]
    return [instance[key] for key in ("offered", "accepted", "compatible_switch", "fully_deployed")]


def outcomes(report):
    return {(each["outcome"], each["error_code"]) for each in report["instances"][0]["connections"]}


def test_it_reports_each_of_the_three_sets(start_edge, client):
    edge = start_edge(admission={"retry": "always"})
    status, report = probe(client, edge)
    assert (status, summary(report)) == (0, [[V2, V1], [V1, V2], True, [V2, V1]])
    assert all(each["retry"] for each in report["instances"][0]["connections"])

    edge.reload(versions={"acceptable": ["v1"]})
    status, report = probe(client, edge)
    assert (status, summary(report)) == (0, [[V1], [V1], True, [V1]])  # v2 is converted

    edge.reload(versions={"offered": ["v1"]})
    status, report = probe(client, edge)
    assert (status, summary(report)) == (0, [[V1], [V1, V2], True, [V1]])
    assert "switches to v2, which it does not offer" in report["warnings"][0]

    edge.reload(versions={"fully_deployed": []})
    status, report = probe(client, edge)
    assert (status, summary(report)) == (0, [[V2, V1], [V1, V2], True, []])
    assert ("refused", 0x11) in outcomes(report) and "declares no versions" in report["warnings"][0]


def test_it_surveys_gtlsserver(network, client, certificate, tmp_path):
    server = QuicBackend(network.add_host("192.0.2.20"), "192.0.2.20", 443, certificate, tmp_path,
                         "--preferred-versions=v2,v1", "--available-versions=v2,v1", "--validate-addr")
    # The second ClientHello takes two datagrams, and the server acknowledges one before it switches.
    for alpn in ("h3", ",".join(["h3", *["x" * 250] * 5])):
        status, report = probe(client, server, flags=["--insecure", "--alpn", alpn])
        assert (status, summary(report)) == (0, [[V2, V1], [V1, V2], True, [V2, V1]])


def test_it_verifies_the_certificate_unless_told_not_to(start_edge, client, authority):
    edge = start_edge()
    for flags, reason in ((["--name", NAME], "issuer"),
                          (["--ca", authority.file, "--name", "other.test"], "mismatch"),
                          (["--ca", authority.file], "mismatch")):
        status, report = probe(client, edge, flags=flags)
        assert status == 1 and reason in report["instances"][0]["connections"][0]["reason"]
    assert probe(client, edge, flags=["--insecure"])[0] == 0

    status, report = probe(client, edge, flags=["--insecure", "--alpn", "doq"])
    assert (status, outcomes(report)) == (1, {("closed_by_server", 0x178)})


def test_it_needs_no_root_and_prints_readable_text(start_edge, network):
    edge = start_edge()
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        program = shutil.copy(QUICEDGE, Path(folder))
        done = network.client.run("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups",
                                  program, "probe", "-k", f"[{edge.address6}]:443")
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert {"Offered: v2, v1", "Compatible switch: v1 to v2, v2 to v1", "Fully-Deployed: v2, v1",
            "unknown version Version Negotiation, then complete in v2"} <= set(lines)


def test_it_fails_for_an_unreachable_server(network, client):
    status, report = probe(client, SimpleNamespace(address="127.0.0.1", port=9))
    assert (status, report["instances"][0]["error"]) == (1, "Connection refused")

    silent = network.client.socket()
    silent.bind(("127.0.0.1", 4433))
    status, report = probe(client, SimpleNamespace(address="127.0.0.1", port=4433),
                           flags=["-k", "--timeout", "100ms"])
    assert (status, outcomes(report)) == (1, {("timeout", None)})


def test_wrong_usage_is_status_2():
    for arguments in (["-k", "https://127.0.0.1/"], ["-k", "127.0.0.1:99999"], [],
                      ["--ca", "/nonexistent", "127.0.0.1:9"], ["-k", "--timeout", "3", "127.0.0.1:9"]):
        assert quicedge("probe", *arguments).returncode == 2, arguments


def test_probe_follows_a_switch_in_its_own_packets(start_edge, network, client):
    with Relay(network, start_edge()) as relay:
        assert probe(client, relay)[0] == 0
    by_connection = {}
    for packet in (each for datagram in relay.sent for each in quic.packets(datagram)):
        by_connection.setdefault(packet.scid, []).append((packet.kind, f"{packet.version:#010x}"))
    assert {("initial", V1), ("initial", V2), ("handshake", V2)} in map(set, by_connection.values())
