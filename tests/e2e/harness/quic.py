"""Just enough QUIC to take apart and forge long-header packets. It shares no code with the edge."""
import hashlib
import hmac
from dataclasses import dataclass

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from . import V1, V2

SALTS = {V1: "38762cf7f55934b34d179ae6a4c80cadccbb7f0a", V2: "0dede3def700a6db819381be6e269dcbf9bd2ed9"}
TYPES = {V1: ("initial", "0rtt", "handshake", "retry"), V2: ("retry", "initial", "0rtt", "handshake")}
PRE_SHARED_KEY = 41


class Reader:
    def __init__(self, data):
        self.rest = data

    def take(self, count):
        assert count <= len(self.rest)
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def integer(self, width):
        return int.from_bytes(self.take(width), "big")

    def varint(self):
        width = 1 << (self.rest[0] >> 6)
        return self.integer(width) & (1 << 8 * width - 2) - 1


def varint(value):
    width = next(w for w in (1, 2, 4, 8) if value < 1 << 8 * w - 2)
    return (value | width.bit_length() - 1 << 8 * width - 2).to_bytes(width, "big")


def prefixed(width, body):
    return len(body).to_bytes(width, "big") + body


def versions(*numbers):
    return b"".join(number.to_bytes(4, "big") for number in numbers)


def parameter(identifier, value):
    return varint(identifier) + varint(len(value)) + value


def long_header(version, dcid, scid, first=0xC0):
    return bytes([first]) + versions(version) + prefixed(1, dcid) + prefixed(1, scid)


@dataclass
class Packet:
    version: int
    kind: str
    dcid: bytes
    scid: bytes
    token: bytes = b""
    header: bytes = b""
    body: bytes = b""

    @property
    def listed(self):
        """The versions in a Version Negotiation packet."""
        return [int.from_bytes(self.body[at:at + 4], "big") for at in range(0, len(self.body), 4)]


def packets(datagram):
    """The long-header packets at the start of a datagram."""
    found = []
    while datagram and datagram[0] & 0x80:
        reader = Reader(datagram[1:])
        version = reader.integer(4)
        kind = TYPES.get(version, ["unknown" if version else "vn"] * 4)[datagram[0] >> 4 & 3]
        packet = Packet(version, kind, reader.take(reader.integer(1)), reader.take(reader.integer(1)))
        found.append(packet)
        if kind in ("vn", "unknown", "retry"):
            packet.body, packet.token = reader.rest, reader.rest[:-16]
            break
        if kind == "initial":
            packet.token = reader.take(reader.varint())
        length = reader.varint()
        packet.header = datagram[:len(datagram) - len(reader.rest)]
        packet.body, datagram = reader.take(length), reader.rest
    return found


def _expand(secret, label, size):
    info = size.to_bytes(2, "big") + prefixed(1, b"tls13 " + label.encode()) + b"\0\1"
    return hmac.digest(secret, info, f"sha{8 * len(secret)}")[:size]


class Keys:
    """For AES-128-GCM."""

    def __init__(self, version, secret):
        prefix = "quic" if version == V1 else "quicv2"
        self.aead = AESGCM(_expand(secret, f"{prefix} key", 16))
        self.iv = int.from_bytes(_expand(secret, f"{prefix} iv", 12), "big")
        self.hp = Cipher(algorithms.AES(_expand(secret, f"{prefix} hp", 16)), modes.ECB()).encryptor()

    @classmethod
    def initial(cls, version, dcid, side):
        secret = hmac.digest(bytes.fromhex(SALTS[version]), dcid, hashlib.sha256)
        return cls(version, _expand(secret, f"{side} in", 32))

    def open(self, packet):
        mask = self.hp.update(packet.body[4:20])
        first = packet.header[0] ^ mask[0] & 0x0F
        number = bytes(a ^ b for a, b in zip(packet.body[:(first & 3) + 1], mask[1:]))
        nonce = (self.iv ^ int.from_bytes(number, "big")).to_bytes(12, "big")
        return self.aead.decrypt(nonce, packet.body[len(number):],
                                 bytes([first]) + packet.header[1:] + number)


def key_phases(version, secret, id_length, datagrams):
    """Of those that start with a short header, under either AES suite. `secret` is the first one."""
    label = "quic hp" if version == V1 else "quicv2 hp"
    key = _expand(secret, label, 16 if len(secret) == 32 else 32)
    mask = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update
    return [(datagram[0] ^ mask(datagram[id_length + 5:][:16])[0]) >> 2 & 1
            for datagram in datagrams if not datagram[0] & 0x80]


def initial(frames, version=V1, dcid=b"original", scid=b"client", token=b"", number=0, size=1200,
            keys=None, kind="initial"):
    """A packet, padded to `size`. Without `keys`, a client's first Initial."""
    first = 0xC3 | TYPES[version].index(kind) << 4
    header = long_header(version, dcid, scid, first)
    header += varint(len(token)) + token if kind == "initial" else b""
    frames = frames.ljust(size - len(header) - 22, b"\0")
    header += (0x4000 | len(frames) + 20).to_bytes(2, "big")
    keys, plain = keys or Keys.initial(version, dcid, "client"), number.to_bytes(4, "big")
    body = keys.aead.encrypt((keys.iv ^ number).to_bytes(12, "big"), frames, header + plain)
    mask = keys.hp.update(body[:16])
    return (bytes([first ^ mask[0] & 0x0F]) + header[1:]
            + bytes(a ^ b for a, b in zip(plain, mask[1:])) + body)


def crypto_frame(stream, offset=0, size=None):
    part = stream[offset:offset + size if size else None]
    return b"\6" + varint(offset) + varint(len(part)) + part


def read_frames(payload):
    """Returns ({offset: CRYPTO data}, the error code of a close or None)."""
    reader, crypto = Reader(payload), {}
    while reader.rest.strip(b"\0"):
        kind = reader.varint()
        if kind in (2, 3):
            _, _, ranges = reader.varint(), reader.varint(), reader.varint()
            for _ in range(1 + 2 * ranges + 3 * (kind == 3)):
                reader.varint()
        elif kind == 6:
            offset = reader.varint()
            crypto[offset] = reader.take(reader.varint())
        elif kind == 0x1C:
            return crypto, reader.varint()
    return crypto, None


def crypto_stream(keys, some_packets):
    stream = bytearray()
    parts = [part for packet in some_packets for part in read_frames(keys.open(packet))[0].items()]
    for offset, data in sorted(parts):
        stream[offset:offset + len(data)] = data
    return bytes(stream)


def client_hello(parameters=b"", alpn=(b"h3",), scid=b"client", name=b"example.test", suites="1301",
                 key_share=True, more=None):
    """One that a server can answer. With `parameters` None, it has no transport parameters."""
    extensions = {
        0: prefixed(2, b"\0" + prefixed(2, name)),
        10: bytes.fromhex("0002001d"),
        13: bytes.fromhex("000404030804"),
        16: prefixed(2, b"".join(prefixed(1, protocol) for protocol in alpn)),
        43: bytes.fromhex("020304"),
        51: prefixed(2, bytes.fromhex("001d0020") + b"\x09" * 32 if key_share else b""),
        **(more or {}),
    }
    if parameters is not None:
        extensions[0x39] = parameter(0x0F, scid) + parameter(9, b"\3") + parameters
    body = b"".join(kind.to_bytes(2, "big") + prefixed(2, value) for kind, value in extensions.items())
    return b"\1" + prefixed(3, b"\3\3" + bytes(33) + prefixed(2, bytes.fromhex(suites)) + b"\1\0"
                            + prefixed(2, body))


def read_client_hello(stream):
    """Returns its random, and {type: value} of its extensions."""
    reader, extensions = Reader(stream[6:4 + int.from_bytes(stream[1:4], "big")]), {}
    random = reader.take(32)
    for width in (1, 2, 1):
        reader.take(reader.integer(width))
    reader.take(2)
    while reader.rest:
        kind = reader.integer(2)
        extensions[kind] = reader.take(reader.integer(2))
    return random, extensions


def handshake_messages(stream):
    """{type: body} of those that are whole."""
    reader, messages = Reader(stream), {}
    while len(reader.rest) >= 4 + int.from_bytes(reader.rest[1:4], "big"):
        kind = reader.integer(1)
        messages[kind] = reader.take(reader.integer(3))
    return messages


def available_versions(extensions):
    """What a client's version_information lists, under either codepoint."""
    reader, listed = Reader(extensions[0x39]), []
    while reader.rest:
        identifier, value = reader.varint(), reader.take(reader.varint())
        if identifier in (0x11, 0xFF73DB):
            listed += [int.from_bytes(value[at:at + 4], "big") for at in range(4, len(value), 4)]
    return listed


class Caller:
    """A UDP socket that sends forged packets to one server."""

    def __init__(self, namespace, server, source=("0.0.0.0", 0)):
        self.socket = namespace.socket()
        self.socket.bind(source)
        self.socket.connect((server.address, server.port))
        self.send = self.socket.send

    def receive(self):
        return self.socket.recv(65536)

    def ask(self, datagram):
        self.send(datagram)
        return packets(self.receive())[0]

    def close_code(self, hello, dcid=b"original", **options):
        """Sends a ClientHello. Returns the code with which the server's Initial closes, or None."""
        reply = self.ask(initial(crypto_frame(hello), dcid=dcid, **options))
        assert reply.kind == "initial"
        return read_frames(Keys.initial(reply.version, dcid, "server").open(reply))[1]

    def replies_so_far(self):
        """All that came before the answer to a marker, which one worker sends in turn."""
        self.send(long_header(0x1A2A3A4A, b"a marker", b"").ljust(1200, b"\0"))
        return list(iter(lambda: None if b"a marker" in (got := self.receive()) else got, None))
