"""Retry, tokens and bounds."""
import pytest

from harness import V1, V2, quic, wait_until
from harness.relay import Relay

ALWAYS = {"retry": "always"}
HELLO = quic.crypto_frame(quic.client_hello())


def flood(caller, count, frames=HELLO):
    for number in range(count):
        caller.send(quic.initial(frames, dcid=b"forged%04d" % number))


@pytest.mark.parametrize("flags, original, negotiated", [
    (["--version=v1"], V1, V1), (["--version=v2"], V2, V2),
    (["--version=v1", "--available-versions=v2,v1"], V1, V2)], ids=["v1", "v2", "then a switch"])
def test_retry_is_in_the_clients_version_and_leads_to_a_page(start_edge, network, client, flags,
                                                             original, negotiated):
    with Relay(network, start_edge(admission=ALWAYS)) as relay:
        fetch = client.get(relay, *flags)
    assert (fetch.body, fetch.version) == (b"ok", negotiated)
    assert [packet.version for packet in relay.server_packets("retry")] == [original]


def test_a_new_token_skips_retry_in_its_own_version(start_edge, client, tmp_path):
    edge, token = start_edge(admission=ALWAYS), f"--token-file={tmp_path}/token"
    first = client.start(edge, token, "--version=v1", "--available-versions=v2,v1", stay=True)
    wait_until((tmp_path / "token").exists, "NEW_TOKEN")
    wait_until(lambda: first.status == 200, "the response")
    for version, retried in (("v2", False), ("v1", True)):
        fetch = client.get(edge, token, f"--version={version}")
        assert (fetch.body, fetch.saw_retry) == (b"ok", retried)


def test_a_retry_token_is_valid_at_another_instance_and_after_secret_rotation(
        start_edge, network, client, secret_file):
    class Elsewhere(Relay):
        def down(self, datagram):
            self.server = second
            super().down(datagram)

    first = start_edge(admission=ALWAYS, cluster={"secret_file": secret_file("a"), "server_id": 1})
    second = start_edge(admission=ALWAYS, cluster={"secret_file": secret_file("a"), "server_id": 2},
                        host=network.add_host(), address="192.0.2.11", address6="2001:db8::11")
    assert second.reload(cluster={"secret_file": secret_file("b", "a"), "server_id": 2})
    with Elsewhere(network, first) as relay:
        assert client.get(relay).body == b"ok"
    assert (second.metric("tokens_total", result="retry"), second.metric("retries_total")) == (1, 0)


def test_a_retry_token_from_another_port_is_invalid_and_a_foreign_one_is_ignored(
        start_edge, network):
    edge = start_edge(admission=ALWAYS)
    caller, other = quic.Caller(network.client, edge), quic.Caller(network.client, edge)
    retry = caller.ask(quic.initial(HELLO))
    assert other.close_code(quic.client_hello(), dcid=retry.scid, token=retry.token) == 0x0B
    assert caller.ask(quic.initial(HELLO, token=b"from some other server" * 3)).kind == "retry"
    assert edge.metric("connections") == 0
    assert caller.close_code(quic.client_hello(), dcid=retry.scid, token=retry.token) is None


@pytest.mark.parametrize("frames, bounds", [
    (HELLO, {"max_half_open": 80}), (quic.crypto_frame(quic.client_hello(), 1), {"max_flights": 24})],
    ids=["half-open connections", "flights that never complete"])
def test_auto_turns_retry_on_under_load(start_edge, network, client, frames, bounds):
    edge = start_edge(admission=bounds)
    assert not client.get(edge).saw_retry
    flood(quic.Caller(network.client, edge), 30, frames)
    edge.wait_for_metric("retry_active")
    fetch = client.get(edge)
    assert (fetch.body, fetch.saw_retry) == (b"ok", True)


def test_flights_that_wait_when_retry_turns_on_get_one_in_place_of_a_handshake(start_edge, network):
    edge = start_edge(dataplane={"workers": 1})
    caller = quic.Caller(network.client, edge)
    assert caller.replies_so_far() == []  # and ARP is done
    with edge.process.stalled():
        flood(caller, 100)
    # Retry turns on at the 64th. A loop iteration that the stall split may have started a few.
    edge.wait_for_metric("retries_total", 92)
    wait_until(lambda: edge.metric("connections") + edge.metric("retries_total") == 100, "all of them")
    retry = next(packet for datagram in caller.replies_so_far()[::-1]
                 for packet in quic.packets(datagram) if packet.kind == "retry")
    assert caller.close_code(quic.client_hello(), dcid=retry.scid, token=retry.token) is None
    assert edge.metric("tokens_total", result="retry") == 1


def test_a_waiting_flight_whose_probe_was_acknowledged_gets_no_retry(start_edge, network):
    edge = start_edge(dataplane={"workers": 1})
    caller = quic.Caller(network.client, edge)
    assert caller.ask(quic.initial(b"\x01", dcid=b"original")).kind == "initial"  # a PING
    with edge.process.stalled():
        caller.send(quic.initial(HELLO, dcid=b"original", number=1))
        flood(quic.Caller(network.client, edge), 100)
    edge.wait_for_metric("retry_active")
    assert quic.packets(caller.receive())[0].kind == "initial"


@pytest.mark.long
def test_auto_turns_retry_off_when_the_load_has_gone(start_edge, network, client):
    edge = start_edge(admission={"max_half_open": 80}, transport={"handshake_timeout": "300ms"})
    flood(quic.Caller(network.client, edge), 30)
    edge.wait_for_metric("retry_active")
    wait_until(lambda: edge.metric("retry_active") == 0, "Retry to turn off")
    timed_out = edge.metric("closed_connections_total", cause="handshake_timeout")
    assert timed_out + edge.metric("retries_total") == 30
    assert not client.get(edge).saw_retry


@pytest.mark.parametrize("bound, settings", [
    ("max_connections", {"retry": "never"}), ("max_half_open", {"retry": "never"}),
    ("prefix_rate", ALWAYS)])
def test_reaching_a_limit_refuses_the_client_and_is_counted(start_edge, network, bound, settings):
    edge = start_edge(admission={bound: 2, **settings})
    codes = []
    while 2 not in codes and len(codes) < 20:
        caller, options = quic.Caller(network.client, edge), {}
        if settings is ALWAYS:
            retry = caller.ask(quic.initial(HELLO))
            options = {"dcid": retry.scid, "token": retry.token}
        codes.append(caller.close_code(quic.client_hello(), **options))
    assert codes[:2] == [None, None] and codes[-1] == 2
    assert edge.metric("refused_connections_total", bound=bound) == 1


def test_a_client_that_never_finishes_its_handshakes_does_not_shut_others_out(start_edge, network,
                                                                              client):
    edge = start_edge(admission={"max_half_open": 4, **ALWAYS})
    callers = [quic.Caller(network.client, edge) for _ in range(6)]
    for caller in callers:
        retry = caller.ask(quic.initial(HELLO))
        assert caller.close_code(quic.client_hello(), dcid=retry.scid, token=retry.token) is None
    assert client.get(edge).body == b"ok"
    assert edge.metric("closed_connections_total", cause="evicted") == 3


def test_an_unvalidated_address_gets_at_most_three_times_its_bytes(start_edge, network, long_chain):
    edge = start_edge(certificate=[long_chain.table], transport={"handshake_timeout": "1500ms"})
    caller = quic.Caller(network.client, edge)
    caller.send(quic.initial(HELLO))
    edge.wait_for_metric("closed_connections_total", cause="handshake_timeout")
    assert 2400 <= sum(map(len, caller.replies_so_far())) <= 3600


def test_the_ports_of_other_services_get_no_reply(start_edge, network):
    edge = start_edge()
    for port in (53, 123, 11211):
        caller = quic.Caller(network.client, edge, (network.CLIENT, port))
        caller.send(quic.initial(HELLO))
        caller.send(quic.long_header(0x1A2A3A4A, b"", b"").ljust(1200, b"\0"))
    edge.wait_for_metric("dropped_packets_total", 6, reason="reflection_port")
    assert edge.metric("connections") == edge.metric("version_negotiations_total") == 0
