"""Reads and writes capture files, so that tests can wrap recorded datagrams in any way."""
import ipaddress
import struct
from dataclasses import dataclass

ETHERNET, RAW = 1, 101


@dataclass
class Datagram:
    source: tuple
    destination: tuple
    payload: bytes

    def ip(self, extensions=b"", first_extension=17):
        source, destination = (ipaddress.ip_address(end[0]) for end in (self.source, self.destination))
        udp = struct.pack("!4H", self.source[1], self.destination[1], 8 + len(self.payload), 0)
        rest = extensions + udp + self.payload
        if source.version == 4:
            header = struct.pack("!BBHIBBH", 0x45, 0, 20 + len(rest), 0x4000, 64, 17, 0)
        else:
            header = struct.pack("!IHBB", 6 << 28, len(rest), first_extension, 64)
        return header + source.packed + destination.packed + rest


def pcap(frames, link=RAW, snap=65535, order="<"):
    return struct.pack(order + "IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, snap, link) + b"".join(
        struct.pack(order + "4I", 0, 0, len(frame[:snap]), len(frame)) + frame[:snap]
        for frame in frames)


def pcapng(links, frames, order="<"):
    """`frames` are (index into `links`, bytes). Every interface has another snap length."""
    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + size + body + size

    return b"".join([
        block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1)),
        *(block(1, struct.pack(order + "HHI", link, 0, 2000 + i)) for i, link in enumerate(links)),
        *(block(6, struct.pack(order + "5I", interface, 0, 0, len(frame), len(frame)) + frame)
          for interface, frame in frames)])


def read_datagrams(path):
    """Of a file that pcap() wrote from IPv4 packets."""
    data, datagrams = path.read_bytes()[24:], []
    while data:
        (size,) = struct.unpack_from("<I", data, 8)
        packet, data = data[16:16 + size], data[16 + size:]
        addresses = (str(ipaddress.ip_address(packet[at:at + 4])) for at in (12, 16))
        datagrams.append(Datagram(*zip(addresses, struct.unpack_from("!HH", packet, 20)), packet[28:]))
    return datagrams
