"""Ethernet frames made and read by hand, and two ways to exchange them with the edge."""
import mmap
import os
import socket
import struct
from dataclasses import dataclass, replace
from ipaddress import ip_address

from . import wait_until

BROADCAST = b"\xff" * 6
ICMP, UDP, ICMPV6 = 1, 17, 58


def checksum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + b"\0" * (len(data) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return struct.pack("!H", total ^ 0xFFFF)


def unknown_version(dcid=b"server-x", size=1200):
    """A datagram that triggers Version Negotiation."""
    return (b"\xc0\x1a\x2a\x3a\x4a" + bytes([len(dcid)]) + dcid + b"\x06client").ljust(size, b"\0")


def answers(reply, dcid=b"server-x"):
    """Whether this is the Version Negotiation packet for unknown_version(dcid)."""
    return reply[0] & 0x80 and reply[1:].startswith(b"\0\0\0\0\x06client" + bytes([len(dcid)]) + dcid)


def udp_to(namespace, address, port=443):
    """Being connected, it hears only from that address, and of ICMP errors."""
    made = namespace.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
    made.connect((address, port))
    return made


def is_answered(namespace, address, port=443):
    with udp_to(namespace, address, port) as sender:
        sender.send(unknown_version())
        return answers(sender.recv(2048))


@dataclass
class Frame:
    source: str
    destination: str
    to_mac: bytes = BROADCAST
    from_mac: bytes = b"\x02\0\0\0\0\x77"
    vlan: int = None
    protocol: int = UDP
    ports: tuple = (50000, 443)
    payload: bytes = unknown_version()
    ecn: int = 0
    hop_limit: int = 64
    fragment: int = 0x4000
    options: bytes = b""

    def but(self, **changes):
        return replace(self, **changes)

    def reply(self, **changes):
        return self.but(**{"source": self.destination, "destination": self.source, "options": b"",
                           "to_mac": self.from_mac, "from_mac": self.to_mac,
                           "ports": self.ports[::-1], **changes})

    def _ethernet(self, kind):
        tag = b"" if self.vlan is None else struct.pack("!HH", 0x8100, self.vlan)
        return self.to_mac + self.from_mac + tag + struct.pack("!H", kind)

    def arp(self, operation):
        return (self._ethernet(0x0806) + struct.pack("!HHBBH", 1, 0x0800, 6, 4, operation)
                + self.from_mac + ip_address(self.source).packed
                + (self.to_mac if operation == 2 else bytes(6)) + ip_address(self.destination).packed)

    def __bytes__(self):
        addresses = ip_address(self.source).packed + ip_address(self.destination).packed
        body = self.payload
        if self.protocol == UDP:
            body = struct.pack("!HHHH", *self.ports, 8 + len(body), 0) + body
        pseudo = addresses + struct.pack("!HH", self.protocol, len(body))
        if self.protocol == UDP:
            body = body[:6] + checksum(pseudo + body).replace(b"\0\0", b"\xff\xff") + body[8:]
        elif self.protocol in (ICMP, ICMPV6):
            body = body[:2] + checksum((b"" if self.protocol == ICMP else pseudo) + body) + body[4:]
        if ":" in self.source:
            return self._ethernet(0x86DD) + struct.pack(
                "!IHBB", 6 << 28 | self.ecn << 20, len(body), self.protocol,
                self.hop_limit) + addresses + body
        size = 20 + len(self.options)
        start = struct.pack("!BBHHHBB", 0x40 | size // 4, self.ecn, size + len(body), 0,
                            self.fragment, self.hop_limit, self.protocol)
        rest = addresses + self.options
        return self._ethernet(0x0800) + start + checksum(start + rest) + rest + body

    @property
    def header_size(self):
        return len(bytes(self.but(payload=b"")))


class Wire:
    """A packet socket that plays a neighbour with the MAC that Frame sends from."""

    SOL_PACKET, PACKET_AUXDATA, TP_STATUS_VLAN_VALID = 263, 8, 0x10

    def __init__(self, namespace, device):
        self.socket = namespace.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self.socket.setsockopt(self.SOL_PACKET, self.PACKET_AUXDATA, 1)
        with namespace.entered():
            self.socket.bind((device, 3))

    def send(self, frame):
        self.socket.send(bytes(frame))

    def receive(self):
        """The next frame for that MAC, with the tag that the kernel took off put back."""
        while True:
            frame, ((_, _, extra),), _, _ = self.socket.recvmsg(2048, 64)
            status, _, _, _, _, tag, _ = struct.unpack("IIIHHHH", extra)
            if status & self.TP_STATUS_VLAN_VALID:
                frame = frame[:12] + struct.pack("!HH", 0x8100, tag) + frame[12:]
            if frame[:6] == Frame.from_mac:
                return frame


class MemifPeer:
    """The client of a memif socket, with one ring each way for each of the edge's workers."""

    LOG2_SLOTS, SLOTS, BUFFER = 8, 256, 2048
    HEAD, TAIL, DESCRIPTORS = 6, 64, 128
    RING = DESCRIPTORS + 16 * SLOTS + BUFFER * SLOTS  # here each ring's buffers follow it

    def __init__(self, path, queues=1):
        size = 2 * queues * self.RING
        file = os.memfd_create("memif")
        os.ftruncate(file, size)
        self.memory = mmap.mmap(file, size)
        self.taken = [0] * queues
        self.control = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.control.connect(str(path))
        assert self.control.recv(128)[0] == 2  # hello
        self._ask(3, struct.pack("<HIB", 0x200, 0, 0))
        self._ask(4, struct.pack("<HQ", 0, size), file)
        for ring in range(2 * queues):
            start = ring * self.RING
            struct.pack_into("<IH", self.memory, start, 0x3E31F20, 1)
            for slot in range(self.SLOTS):
                self._describe(start, slot, self.BUFFER)
            self._ask(5, struct.pack("<HHHIBH", 1 - ring % 2, ring // 2, 0, start, self.LOG2_SLOTS, 0),
                      os.eventfd(0, os.EFD_NONBLOCK))
        self._ask(6, b"peer", answer=7)
        for queue in range(queues):
            self._set((2 * queue + 1) * self.RING + self.HEAD, self.SLOTS)

    def _ask(self, kind, body, file=None, answer=1):
        socket.send_fds(self.control, [(struct.pack("<H", kind) + body).ljust(128, b"\0")],
                        [] if file is None else [file])
        if file is not None:
            os.close(file)
        reply = self.control.recv(128)
        assert reply[0] == answer, reply

    def _get(self, at):
        return memoryview(self.memory).cast("H")[at // 2]

    def _set(self, at, value):
        memoryview(self.memory).cast("H")[at // 2] = value & 0xFFFF  # one store, unlike struct's

    def _buffer(self, start, slot):
        return start + self.DESCRIPTORS + 16 * self.SLOTS + self.BUFFER * (slot % self.SLOTS)

    def _describe(self, start, slot, size):
        struct.pack_into("<HHII", self.memory, start + self.DESCRIPTORS + 16 * (slot % self.SLOTS),
                         0, 0, size, self._buffer(start, slot))

    def send(self, frame, queue=0):
        frame, start = bytes(frame), 2 * queue * self.RING
        head = self._get(start + self.HEAD)
        at = self._buffer(start, head)
        self.memory[at:at + len(frame)] = frame
        self._describe(start, head, len(frame))
        self._set(start + self.HEAD, head + 1)

    def receive(self, queue=0):
        """The next frame that is not an MLD report."""
        while (frame := self.receive_any(queue))[:6] == b"\x33\x33\0\0\0\x16":
            pass
        return frame

    def receive_any(self, queue=0):
        start, slot = (2 * queue + 1) * self.RING, self.taken[queue]
        wait_until(lambda: self._get(start + self.TAIL) != slot & 0xFFFF, "a frame over memif")
        (size,) = struct.unpack_from(
            "<I", self.memory, start + self.DESCRIPTORS + 16 * (slot % self.SLOTS) + 4)
        frame = self.memory[self._buffer(start, slot):][:size]
        self._describe(start, slot, self.BUFFER)
        self.taken[queue] += 1
        self._set(start + self.HEAD, self.taken[queue] + self.SLOTS)
        return frame

    def close(self):
        self.control.close()
