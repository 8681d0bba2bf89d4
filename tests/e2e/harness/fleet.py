"""Relays between a client and the instances of a fleet, and `quicedge probe`."""
import json

from . import QUICEDGE, V1, V2, quic
from .clients import NAME
from .relay import Relay


def probe(client, *servers, flags=None):
    """Returns the exit status and the JSON."""
    flags = ["--ca", client.authority.file, "--name", NAME] if flags is None else flags
    done = client.namespace.run(QUICEDGE, "probe", "--json", *flags,
                                *(f"{each.address}:{each.port}" for each in servers), check=False)
    return done.returncode, json.loads(done.stdout)


class Downgrade(Relay):
    """Answers v2 itself, with a Version Negotiation packet that lists only v1."""

    def up(self, datagram):
        first = quic.packets(datagram)[:1]
        if first and first[0].version == V2:
            self.down(quic.long_header(0, first[0].scid, first[0].dcid) + quic.versions(V1))
        else:
            super().up(datagram)


class Split(Relay):
    """Sends a client to `first` until that answers with Version Negotiation, and then to `second`."""

    def __init__(self, network, first, second):
        super().__init__(network, first)
        self.second = second

    def down(self, datagram):
        if self.server_packets("vn"):
            self.server = self.second
        super().down(datagram)
