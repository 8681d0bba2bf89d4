"""Loss, migration, path MTU and stateless reset."""
import random
import re

import pytest

from harness import quic, wait_until
from harness.relay import Relay

BODY = random.Random(3).randbytes(2 << 20)
THREE_WORKERS = {"driver": "tap", "workers": 3}


def test_a_transfer_at_10_percent_loss_completes(start_edge, start_backend, client, tmp_path):
    backend = start_backend(lambda request: request.body)
    (tmp_path / "upload").write_bytes(BODY[:300_000])
    fetch = client.get(start_edge(**backend.sections), "--quiet", "--tx-loss=0.1", "--rx-loss=0.1",
                       "--handshake-timeout=50s", "--timeout=30s", "--http-method=POST",
                       f"--data={tmp_path}/upload")
    assert fetch.body == BODY[:300_000]


def test_a_download_survives_a_nat_that_keeps_changing_the_port(start_edge, start_backend, network,
                                                                client):
    class Nat(Relay):
        def up(self, datagram):
            if len(self.received) > 150 * len(self.backs):
                self.rebind()
            super().up(datagram)

    edge = start_edge(dataplane=THREE_WORKERS, **start_backend(BODY, host=network.client).sections)
    with Nat(network, edge) as relay:
        assert client.get(relay, "--quiet").body == BODY
    assert len(relay.backs) > 5 and edge.metric("migrations_total") >= 2
    assert edge.metric("stateless_resets_total") == 0


@pytest.mark.parametrize("flags", [[], ["--nat-rebinding"]], ids=["migration", "rebinding"])
def test_clients_that_move_find_their_worker(start_edge, client, flags):
    edge = start_edge(dataplane=THREE_WORKERS)
    fetches = [client.start(edge, "--change-local-addr=50ms", "--delay-stream=300ms", *flags)
               for _ in range(12)]
    assert [fetch.wait().body for fetch in fetches] == [b"ok"] * 12
    assert all("Local address is now" in fetch.log for fetch in fetches)
    assert edge.metric("stateless_resets_total") == 0
    assert edge.metric("steered_packets_total") > 0


def test_a_client_may_return_to_its_old_address(start_edge, start_backend, network, client):
    class ThereAndBack(Relay):
        def up(self, datagram):
            if len(self.backs) == 1 and len(self.received) > 300:
                self.rebind()
            elif len(self.received) > 900:
                self.back = self.backs[0]
            super().up(datagram)

    edge = start_edge(**start_backend(BODY).sections)
    with ThereAndBack(network, edge) as relay:
        assert client.get(relay, "--quiet").body == BODY
    assert len(relay.backs) == 2 and relay.back is relay.backs[0]


@pytest.mark.parametrize("path_limit, reached", [(1232, 1232), (1452, 1444)],
                         ids=["MTU 1280", "MTU 1500"])
def test_datagrams_start_at_1200_bytes_and_grow_to_what_the_path_carries(
        start_edge, start_backend, network, client, path_limit, reached):
    class Narrow(Relay):
        def down(self, datagram):
            if len(datagram) <= path_limit:
                super().down(datagram)

    def sizes():
        return [len(datagram) for datagram in relay.received]

    def pieces():
        yield BODY[:5000]
        wait_until(lambda: reached in sizes(), "the largest probe that fits")
        yield BODY[5000:400_000]

    backend = start_backend(lambda request: (200, {"Content-Length": "400000"}, pieces()))
    with Narrow(network, start_edge(**backend.sections)) as relay:
        assert client.get(relay, "--quiet").body == BODY[:400_000]
    assert sizes()[0] == 1200 and max(sizes(), key=sizes().count) == reached


def test_a_small_response_triggers_no_mtu_probe(start_edge, network, client):
    with Relay(network, start_edge()) as relay:
        assert client.get(relay, "--delay-stream=200ms").body == b"ok"
    assert max(map(len, relay.received)) == 1200


def test_a_restarted_edge_resets_the_connections_it_lost(start_edge, make_edge, client, secret_file):
    cluster = {"secret_file": secret_file("a")}
    edge, successor = start_edge(cluster=cluster), make_edge(cluster=cluster)
    fetch = client.start(edge, "--delay-stream=1s")
    edge.wait_for_metric("handshakes_total")
    fetch.process.wait_for_log("handshake has been confirmed")
    edge.process.kill()
    edge.process.wait()
    successor.start()
    assert re.search(r"pkt rx .* SR token=", fetch.wait().log)


def issued_id(caller):
    return caller.ask(quic.initial(quic.crypto_frame(quic.client_hello()))).scid


def test_resets_are_small_limited_and_never_for_anothers_connection(start_edge, network, secret_file):
    def instance(server_id, **options):
        return start_edge(cluster={"secret_file": secret_file("a"), "server_id": server_id},
                          admission={"retry": "always", "resets_per_second": 5}, **options)

    edge = instance(1)
    other = instance(2, host=network.add_host(), address="192.0.2.11", address6="2001:db8::11")
    caller = quic.Caller(network.client, edge)
    ours, theirs = issued_id(caller), issued_id(quic.Caller(network.client, other))

    for identifier, size in ((theirs, 100), (bytes(17), 100), (ours, 21)):
        caller.send((b"\x40" + identifier).ljust(size, b"\0"))
    assert caller.replies_so_far() == []
    assert edge.metric("dropped_packets_total", reason="other_instance") == 1

    for _ in range(200):
        caller.send((b"\x40" + ours).ljust(30, b"\0"))
    resets = caller.replies_so_far()
    assert {(len(reset), reset[-16:]) for reset in resets} == {(29, resets[0][-16:])}
    wait_until(lambda: edge.metric("dropped_packets_total", reason="reset_limit") == 200 - len(resets))
    assert len(resets) < 50
