"""A real client's ClientHello, laid out anew on its way, still leads to a page."""
import random

import pytest

from harness import V1, V2, quic
from harness.relay import Relay


def in_five_datagrams_backwards(hello):
    step = len(hello) // 5 + 1
    return [quic.crypto_frame(hello, at, step) for at in range(0, len(hello), step)][::-1]


def behind_ping_and_padding(hello):
    return [b"\1" + bytes(200) + quic.crypto_frame(hello)]


def in_tiny_shuffled_overlapping_frames(hello):
    frames = [quic.crypto_frame(hello, at, 9) for at in range(0, len(hello), 5)]
    random.Random(1).shuffle(frames)
    return [b"".join(frames[part::3]) for part in range(3)]


class Rewriter(Relay):
    """The client starts at packet number 100, so the numbers below that are free for the pieces."""

    def up(self, datagram):
        if len(self.sent) > 1:
            return super().up(datagram)
        first = quic.packets(datagram)[0]
        hello = quic.crypto_stream(quic.Keys.initial(first.version, first.dcid, "client"), [first])
        self.keys = quic.Keys.initial(first.version, first.dcid, "server")
        for number, frames in enumerate(self.layout(hello)):
            packet = quic.initial(frames, first.version, first.dcid, first.scid, number=100 - number,
                                  size=0)
            super().up(packet.ljust(1200, b"\0"))

    def down(self, datagram):
        """The client never sent what the server acknowledges, so the ServerHello goes without."""
        first = quic.packets(datagram)[:1]
        if first and first[0].kind == "initial":
            (packet,) = first
            frames = b"".join(b"\6" + quic.varint(at) + quic.varint(len(data)) + data for at, data
                              in quic.read_frames(self.keys.open(packet))[0].items())
            datagram = (quic.initial(frames or b"\1\0\0\0", packet.version, packet.dcid, packet.scid,
                                     number=len(self.received), size=0, keys=self.keys)
                        + datagram[len(packet.header) + len(packet.body):]).ljust(1200, b"\0")
        super().down(datagram)


@pytest.mark.parametrize("layout", [in_five_datagrams_backwards, behind_ping_and_padding,
                                    in_tiny_shuffled_overlapping_frames])
def test_any_layout_of_the_client_hello_is_served(start_edge, network, client, layout):
    edge = start_edge()
    for flag, version in (("v1", V1), ("v2", V2)):
        with Rewriter(network, edge) as relay:
            relay.layout = layout
            fetch = client.get(relay, f"--version={flag}", "--initial-pkt-num=100")
        assert (fetch.body, fetch.version) == (b"ok", version)
        assert fetch.log.count("Initial CRYPTO(0x06) offset=0") == 2, "the client had to send it again"


def test_no_connection_exists_until_the_flight_is_complete(start_edge, network):
    edge = start_edge()
    caller, hello = quic.Caller(network.client, edge), quic.client_hello()
    caller.send(quic.initial(quic.crypto_frame(hello, 50), number=1))
    edge.wait_for_metric("first_flights")
    assert (caller.replies_so_far(), edge.metric("connections")) == ([], 0)

    reply = caller.ask(quic.initial(quic.crypto_frame(hello, 0, 50)))
    server_hello = quic.crypto_stream(quic.Keys.initial(V1, b"original", "server"), [reply])
    assert (server_hello[0], edge.metric("connections")) == (2, 1)


def test_early_data_that_overtakes_the_initial_is_served(start_edge, start_backend, network, client,
                                                         tmp_path):
    class Overtake(Relay):
        def up(self, datagram):
            if len(self.sent) == 1:
                initial, early = quic.packets(datagram)[:2]
                super().up(early.header + early.body)
                datagram = (initial.header + initial.body).ljust(1200, b"\0")
            super().up(datagram)

    backend = start_backend()
    edge = start_edge(tls={"early_data": True}, **backend.sections)
    memory = f"--session-file={tmp_path}/session", f"--tp-file={tmp_path}/parameters"
    client.get(edge, *memory, "--wait-for-ticket")
    with Overtake(network, edge) as relay:
        assert client.get(relay, *memory).body == b"hello"
    assert backend.requests[-1].headers["Early-Data"] == "1"


class LosesTheFirst(Relay):
    """The client seems to probe as OpenSSL does: no CRYPTO data passes until the server has spoken."""

    def up(self, datagram):
        if self.received:
            return super().up(datagram)
        first = quic.packets(datagram)[0]
        if len(self.sent) == 2:
            super().up(quic.initial(b"\1", first.version, first.dcid, first.scid, number=1))


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_bare_probe_is_acknowledged_so_that_a_lost_client_hello_comes_again(start_edge, network,
                                                                              client, version):
    with LosesTheFirst(network, start_edge(dataplane={"workers": 3})) as relay:
        fetch = client.get(relay, f"--version={version}", "--available-versions=v2,v1",
                           "--initial-rtt=30ms")
    assert (fetch.body, fetch.version) == (b"ok", V1 if version == "v1" else V2)
    assert len(relay.received[0]) < 100


def test_after_a_retry_a_probe_is_acknowledged_and_the_handshake_goes_on_from_that_packet(
        start_edge, network):
    caller = quic.Caller(network.client, start_edge(admission={"retry": "always"}))
    hello, ack_of_0 = quic.client_hello(), b"\2\0\0\0\0"
    retry = caller.ask(quic.initial(quic.crypto_frame(hello, 0, 50)))
    ours, theirs = (quic.Keys.initial(V1, retry.scid, side) for side in ("client", "server"))

    def packet(frames, dcid, number):
        return quic.initial(frames, dcid=dcid, token=retry.token, number=number, keys=ours)

    caller.send(packet(quic.crypto_frame(hello, 0, 50), retry.scid, 2))
    assert caller.replies_so_far() == []
    ack = caller.ask(packet(b"\1", retry.scid, 3))
    assert theirs.open(ack) == b"\2\3\0\0\0"
    answer = caller.ask(packet(ack_of_0 + quic.crypto_frame(hello, 50), ack.scid, 4))
    crypto, close_code = quic.read_frames(theirs.open(answer))
    assert (answer.scid, crypto[0][0], close_code) == (ack.scid, 2, None)  # a ServerHello


def test_where_a_flight_may_be_passed_through_a_probe_gets_version_negotiation(start_edge, network):
    edge = start_edge(route=[{"hosts": ["other.test"], "pool": "p"}, {"respond": {}}],
                      pool={"p": {"protocol": "quic", "servers": ["192.0.2.21:443"]}})
    caller = quic.Caller(network.client, edge)
    caller.send(quic.initial(b"\1"))
    assert caller.replies_so_far() == []

    # This makes OpenSSL send its ClientHello again, and other clients take no notice of it.
    prompt = caller.ask(quic.initial(b"\1", number=1))
    assert prompt.kind == "vn" and V1 in prompt.listed
    assert caller.close_code(quic.client_hello(), number=2) is None
