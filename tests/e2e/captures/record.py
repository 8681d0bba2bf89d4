"""Records the captures in this folder again: real clients against gtlsserver, in both directions.

    sudo /usr/bin/python3 -m pytest tests/e2e/captures/record.py
"""
import socket
import struct
from pathlib import Path

import pytest

from harness.backends import QuicBackend
from harness.captures import Datagram, pcap

ALL_PROTOCOLS = socket.htons(3)

# By name: the server's flags, and what the client does.
SCENES = {
    "gtlsclient": ([], lambda client, server: client.get(server)),
    "gtlsclient-switch": (["--preferred-versions=v2,v1"], lambda client, server: client.get(
        server, "--available-versions=v2,v1")),
    "gtlsclient-negotiation": ([], lambda client, server: client.get(
        server, "--version=0x1a2a3a4a", "--preferred-versions=v2,v1")),
    "gtlsclient-retry": (["--validate-addr"], lambda client, server: client.get(server)),
    "gtlsclient-draft": ([], lambda client, server: client.get(server, draft=True)),
    "chromium": ([], lambda client, server: client.chromium(server)),
    "firefox": (["--preferred-versions=v2,v1"], lambda client, server: (
        client.firefox(server), server.process.wait_for_log(":path: /"))),
}


@pytest.mark.parametrize("name", SCENES)
def test_record(name, network, client, certificate, tmp_path):
    flags, act = SCENES[name]
    host = network.add_host("192.0.2.20")
    host.run("ethtool", "-K", "eth0", "tx", "off")  # so that frames are seen as they are on a wire
    tap = host.socket(socket.AF_PACKET, socket.SOCK_DGRAM, ALL_PROTOCOLS)
    tap.bind(("eth0", 3))
    act(client, QuicBackend(host, "192.0.2.20", 443, certificate, tmp_path, *flags))

    tap.setblocking(False)
    packets = []
    with pytest.raises(BlockingIOError):
        while packet := tap.recv(65536):
            ports = struct.unpack_from("!HH", packet, 20)
            if packet[0] == 0x45 and packet[9] == socket.IPPROTO_UDP and 443 in ports:
                addresses = socket.inet_ntoa(packet[12:16]), socket.inet_ntoa(packet[16:20])
                packets.append(Datagram(*zip(addresses, ports), packet[28:]).ip())
    assert packets
    Path(__file__).with_name(f"{name}.pcap").write_bytes(pcap(packets[:10]))
