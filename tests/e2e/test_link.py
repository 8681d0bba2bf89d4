"""How the edge handles single frames, byte for byte, on each driver that the kernel backs."""
from ipaddress import ip_address

import pytest

from harness.frames import ICMP, ICMPV6, Frame, Wire, answers


class Link:
    """A running edge, and a neighbour that has learnt its MAC by ARP."""

    def __init__(self, network, edge):
        self.edge = edge
        device = edge.sections["dataplane"]["device"] if edge.is_tap else network.host.port
        if not edge.is_tap:
            # Nothing but our frames; and tags inside the frames, which is where XDP looks.
            network.client.ip(f"link set {device} nomaster")
            network.host.run("ethtool", "-K", "eth0", "rxvlan", "off")
        self.wire = Wire(network.client, device)
        self.mac = self.ask(Frame("192.0.2.77", edge.address).arp(1))[6:12]
        self.v4 = Frame("192.0.2.77", edge.address, self.mac)
        self.v6 = Frame("2001:db8::77", edge.address6, self.mac)

    def ask(self, frame):
        self.wire.send(frame)
        return self.wire.receive()


@pytest.fixture(params=["af_packet", "af_xdp", "tap"])
def link(request, network, start_edge):
    return Link(network, start_edge(dataplane={"driver": request.param}))


def patched(frame, offset, data):
    frame = bytes(frame)
    return frame[:offset] + data + frame[offset + len(data):]


def test_arp_neighbour_discovery_echo_and_quic_are_answered_with_and_without_a_tag(link):
    for vlan in (None, 0xA00C):
        v4, v6 = link.v4.but(vlan=vlan), link.v6.but(vlan=vlan)
        assert link.ask(v4.but(to_mac=b"\xff" * 6).arp(1)) == v4.reply().arp(2)

        target = ip_address(v6.destination).packed
        solicitation = v6.but(protocol=ICMPV6, hop_limit=255, payload=b"\x87" + bytes(7) + target)
        advertisement = solicitation.reply(payload=b"\x88\0\0\0\x60\0\0\0" + target + b"\2\1" + link.mac)
        assert link.ask(solicitation) == bytes(advertisement)
        assert link.ask(solicitation.but(destination="ff02::1:ff00:10",
                                         to_mac=b"\x33\x33\xff\0\0\x10")) == bytes(advertisement)

        for frame, protocol, request, reply in ((v4, ICMP, 8, 0), (v6, ICMPV6, 128, 129)):
            ping = frame.but(protocol=protocol, payload=bytes([request, 0, 0, 0]) + b"ping" * 99)
            assert link.ask(ping) == bytes(ping.reply(payload=bytes([reply]) + ping.payload[1:]))

        for frame in (v4, v6, v4.but(options=b"\1" * 8), v4.but(ecn=3), v6.but(ecn=2)):
            got = link.ask(frame)
            payload = got[frame.reply().header_size:]
            assert answers(payload)
            assert got == bytes(frame.reply(payload=payload, ecn=0))  # checksums and DF included


def test_a_bad_frame_gets_no_answer_and_is_counted_by_its_reason(link):
    v4, v6 = link.v4, link.v6
    cases = {
        "fragment": [v4.but(fragment=0x2000), v4.but(fragment=0x0099), v6.but(protocol=44)],
        "malformed_frame": [bytes(v4)[:-1], bytes(v6)[:-1], patched(v4, 38, b"\x05\x00"),
                            patched(v6, 58, b"\0\7"), patched(v4, 14, b"\x44")],
        "bad_checksum": [patched(v4, 22, b"\1")],
        "other_port": [v4.but(ports=(50000, 444)), v6.but(ports=(50000, 444))],
        "other_protocol": [v4.but(protocol=6), v6.but(protocol=132)],
        "impossible_source": [v4.but(source="224.0.0.1"), v6.but(source="::1"),
                              v4.but(ports=(0, 443))],
        "malformed_packet": [v4.but(payload=b""), v6.but(payload=b"\xc0\0\0\0\1\x40short")],
        "other_address": [v4.but(to_mac=b"\2\0\0\0\0\x99"), v6.but(to_mac=b"\xff" * 6)],
    }
    strangers = [v4.but(destination="192.0.2.11"), v6.but(destination="2001:db8::11"),
                 v4.but(destination="192.0.2.11").arp(1)]
    if link.edge.sections["dataplane"]["driver"] != "af_xdp":  # which leaves them to the kernel
        cases["other_address"] += strangers

    for reason, frames in cases.items():
        before = link.edge.metric("dropped_packets_total", reason=reason)
        for frame in frames:
            link.wire.send(frame)
        link.edge.wait_for_metric("dropped_packets_total", before + len(frames), reason=reason)
    for frame in strangers:
        link.wire.send(frame)
    assert link.ask(v4.arp(1)) == v4.reply().arp(2), "an earlier frame was answered"


@pytest.mark.parametrize("family", ["address", "address6"])
def test_ecn_marks_are_read_and_sent(start_edge, client, family):
    edge = start_edge()
    fetch = client.get(edge, address=getattr(edge, family))
    assert fetch.status == 200
    assert "ecn=0x2" in [word for line in fetch.log.splitlines() if line.startswith("Received packet")
                         for word in line.split()]
    assert "path is ECN capable" in fetch.log  # our ACKs counted the client's marks
