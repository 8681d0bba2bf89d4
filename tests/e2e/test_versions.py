"""Version negotiation on the wire, and across a fleet."""
import re
import tomllib

import pytest

from harness import PEERS, V1, V2, quic
from harness.edge import quicedge
from harness.fleet import Downgrade, Split, probe
from harness.relay import Relay

RFC, DRAFT = 0x11, 0xFF73DB
RESERVED = "--version=0x1a2a3a4a"
BOTH = "--preferred-versions=v2,v1", "--available-versions=v2,v1"


def test_version_negotiation_echoes_ids_of_any_size_and_lists_the_offered_set(start_edge, network):
    caller = quic.Caller(network.client, start_edge(versions={"offered": ["v1"]}))
    reserved = set()
    for dcid_size, scid_size in ((0, 0), (8, 0), (0, 21), (20, 20), (21, 8), (255, 255)):
        dcid, scid = bytes(range(dcid_size)), bytes(range(1, scid_size + 1))
        reply = caller.ask(quic.long_header(0x1A2A3A4A, dcid, scid, 0x80).ljust(1200, b"\0"))
        assert (reply.kind, reply.dcid, reply.scid, reply.listed[:-1]) == ("vn", scid, dcid, [V1])
        reserved.add(reply.listed[-1])
    assert len(reserved) > 1 and {version & 0x0F0F0F0F for version in reserved} == {0x0A0A0A0A}

    caller.send(quic.long_header(0x1A2A3A4A, b"too small", b"").ljust(1199, b"\0"))
    caller.send(quic.long_header(0, b"negotiation", b"").ljust(1200, b"\0"))
    assert caller.replies_so_far() == []


@pytest.mark.parametrize("declared, listed", [(["v1"], [V1]), ([], [])])
def test_a_switch_declares_the_new_version_and_the_fully_deployed_set(
        start_edge, network, client, tmp_path, declared, listed):
    edge = start_edge(versions={"fully_deployed": declared}, env={"SSLKEYLOGFILE": tmp_path / "keys"})
    with Relay(network, edge) as relay:
        assert client.get(relay, "--version=v1", *BOTH).body == b"ok"
    assert quic.parameter(RFC, quic.versions(V2, *listed)) in relay.server_handshake(tmp_path / "keys")
    assert {p.version for kind in ("initial", "handshake") for p in relay.server_packets(kind)} == {V2}


def test_initials_in_both_versions_are_read_after_a_switch(start_edge, network):
    caller = quic.Caller(network.client, start_edge())
    hello = quic.client_hello(quic.parameter(RFC, quic.versions(V1, V2, V1)))
    server_id = caller.ask(quic.initial(quic.crypto_frame(hello))).scid
    for number, version in enumerate((V1, V2, V1), 1):
        caller.send(quic.initial(b"\1", version, server_id, number=number,
                                 keys=quic.Keys.initial(version, b"original", "client")))
        acknowledged = None
        while acknowledged != number:
            for reply in quic.packets(caller.receive()):
                if reply.kind == "initial":
                    frames = quic.Keys.initial(reply.version, b"original", "server").open(reply)
                    acknowledged = frames[1] if frames[0] in (2, 3) else None


def test_the_servers_order_decides_with_prefer_server(start_edge, client):
    edge = start_edge(versions={"prefer": "server"})
    assert client.get(edge, "--version=v1", "--available-versions=v1,v2").version == V2
    assert client.get(edge, "--version=v1", "--available-versions=v1").version == V1


@pytest.mark.parametrize("retry", ["never", "always"])
def test_v1_is_converted_or_negotiated_where_only_v2_is_acceptable(start_edge, client, retry):
    edge = start_edge(versions={"acceptable": ["v2"]}, admission={"retry": retry})
    for available, negotiates in (("v1,v2", False), ("v1", True)):
        fetch = client.get(edge, "--version=v1", "--preferred-versions=v1,v2",
                           f"--available-versions={available}")
        if negotiates:  # gtlsclient would go on to list v1 alone in its v2 attempt
            assert fetch.saw_version_negotiation and not re.search("type=Retry(?s:.*)type=VN", fetch.log)
        else:
            assert (fetch.body, fetch.version, fetch.saw_version_negotiation) == (b"ok", V2, False)
    fetch = client.get(edge, "--version=v1", "--preferred-versions=v1,v2")
    assert (fetch.body, fetch.version, fetch.saw_version_negotiation) == (b"ok", V2, True)


def test_a_wrong_first_flight_is_closed_with_its_code_and_no_connection(start_edge, network):
    edge = start_edge()
    caller = quic.Caller(network.client, edge)
    for codepoint, mismatch in ((RFC, 0x11), (DRAFT, 0x53F8)):
        for value, code in ((b"", 8), (quic.versions(V1, V1)[:-1], 8), (quic.versions(V1, V2), 8),
                            (quic.versions(V1, V1, 0), 8), (quic.versions(V2, V2, V1), mismatch)):
            assert caller.close_code(quic.client_hello(quic.parameter(codepoint, value))) == code
    assert caller.close_code(quic.client_hello(None)) == 0x100 + 109
    assert caller.close_code(quic.client_hello(alpn=[b"h3-29", b"doq"])) == 0x100 + 120
    assert edge.metric("connections") == edge.metric("closed_connections_total") == 0


@pytest.mark.parametrize("sent, answered", [([DRAFT], DRAFT), ([DRAFT, RFC], RFC), ([], RFC)])
def test_the_answer_is_under_the_codepoint_that_the_client_used(start_edge, network, tmp_path, sent,
                                                                answered):
    edge = start_edge(env={"SSLKEYLOGFILE": tmp_path / "keys"})
    hello = quic.client_hello(b"".join(quic.parameter(each, quic.versions(V1, V2, V1)) for each in sent))
    with Relay(network, edge) as relay:
        quic.Caller(network.client, relay).ask(quic.initial(quic.crypto_frame(hello)))
    handshake = relay.server_handshake(tmp_path / "keys")
    value = quic.versions(V2 if sent else V1, V2, V1)
    assert [each for each in (RFC, DRAFT) if quic.parameter(each, value) in handshake] == [answered]


@pytest.mark.skipif(not (PEERS / "draft-client").exists(), reason="only Debian 12 has ngtcp2 0.12")
def test_the_client_of_the_drafts_gets_a_page_directly_and_after_version_negotiation(start_edge, client):
    edge = start_edge()
    for flags in (["--version=v1"], ["--version=v2draft", "--preferred-versions=v2draft,v1"]):
        fetch = client.get(edge, *flags, draft=True)
        assert (fetch.body, fetch.saw_version_negotiation) == (b"ok", len(flags) == 2)
        assert "version_information.chosen_version=0x00000001" in fetch.log


def test_a_forged_downgrade_is_refused_by_gtlsclient_and_by_probe(start_edge, network, client):
    edge = start_edge()
    with Downgrade(network, edge) as relay:
        fetch = client.get(relay, "--version=v2", "--preferred-versions=v2,v1")
        status, report = probe(client, relay)
    assert fetch.saw_version_negotiation and fetch.status is None
    assert re.search(r"frm tx .* CONNECTION_CLOSE.* error_code=VERSION_NEGOTIATION_ERROR", fetch.log)

    (instance,) = report["instances"]
    refused = [each for each in instance["connections"] if each["original"] == "0x6b3343cf"][0]
    assert (status, instance["downgrade"]) == (1, True)
    assert (refused["outcome"], refused["error_code"]) == ("refused", 0x11)


@pytest.fixture
def fleet(start_edge, network):
    only_v1 = {"acceptable": ["v1"]}
    return [start_edge(versions=only_v1),
            start_edge(versions=only_v1, host=network.add_host(), address="192.0.2.11",
                       address6="2001:db8::11")]


def failures(network, client, fleet):
    """Clients that get any Version Negotiation from one instance, and then reach the other."""
    failed = []
    for first, second in (fleet, fleet[::-1]):
        for flags in ([RESERVED, *BOTH], [RESERVED, "--preferred-versions=v1,v2"],
                      ["--version=v2", "--preferred-versions=v2,v1"], ["--version=v1", *BOTH]):
            with Split(network, first, second) as relay:
                fetch = client.get(relay, "--handshake-timeout=3s", *flags)
            if fetch.status != 200:
                failed.append(flags)
    return failed


@pytest.mark.long
def test_no_client_fails_while_v2_is_added_and_removed_step_by_step(fleet, network, client):
    for direction in ["add"] * 3 + ["remove"] * 3:
        table = tomllib.loads(quicedge("rollout", direction, "v2", "-c", fleet[0].file).stdout)
        for edge in fleet:
            assert edge.reload(**table)
            assert failures(network, client, fleet) == [], table
            status, report = probe(client, *fleet)
            assert (status, report["hazards"], report["warnings"]) == (0, [], [])
        declared = [{V1: "v1", V2: "v2"}[int(v, 16)] for v in report["instances"][0]["fully_deployed"]]
        assert declared == table["versions"]["fully_deployed"]
    assert all(edge.metric("handshakes_total", negotiated="v2") > 0 for edge in fleet)
    assert table["versions"]["acceptable"] == ["v1"]


def test_probe_reports_the_hazard_of_skipped_steps_and_a_client_meets_it(fleet, network, client):
    assert fleet[1].reload(versions={"acceptable": ["v2", "v1"]})
    status, report = probe(client, *fleet)
    assert status == 1
    assert any("false downgrade" in hazard for hazard in report["hazards"])
    with Split(network, *fleet) as relay:
        fetch = client.get(relay, "--version=v2", "--preferred-versions=v2,v1")
    assert fetch.status is None and "VERSION_NEGOTIATION_ERROR" in fetch.log


def test_a_handshake_packet_in_the_original_version_is_dropped(start_edge, network, tmp_path):
    edge = start_edge(env={"SSLKEYLOGFILE": tmp_path / "keys"})
    caller = quic.Caller(network.client, edge)
    hello = quic.client_hello(quic.parameter(RFC, quic.versions(V1, V2, V1)))
    server_id = caller.ask(quic.initial(quic.crypto_frame(hello))).scid
    key_log = (tmp_path / "keys").read_text()
    secret = bytes.fromhex(re.search(r"CLIENT_HANDSHAKE\S+ \S+ (\S+)", key_log)[1])

    def close_in(version, keys_of):
        caller.send(quic.initial(b"\x1c\0\0\0", version, server_id, keys=quic.Keys(keys_of, secret),
                                 kind="handshake"))
        caller.replies_so_far()
        return edge.metric("closed_connections_total", cause="peer")

    assert [close_in(V1, V1), close_in(V1, V2), close_in(V2, V2)] == [0, 0, 1]
