"""A UDP relay between one client at a time and a server, to watch or modify the traffic."""
import select
import threading

from . import quic


class Relay:
    """Stands in for `server`. Subclasses override up() and down(), which run on its thread."""

    def __init__(self, network, server):
        self.network, self.server = network, server
        self.front = network.client.socket()
        self.front.bind((network.CLIENT, 0))
        self.address, self.port = self.front.getsockname()
        self.client, self.sent, self.received = None, [], []
        self.backs = []
        self.rebind()
        self.running = True
        self.thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.running = False
        self.thread.join()
        for each in (self.front, *self.backs):
            each.close()

    def rebind(self):
        """Continues from a new port, as a NAT may."""
        self.back = self.network.client.socket()
        self.backs.append(self.back)

    def up(self, datagram, server=None):
        server = server or self.server
        self.back.sendto(datagram, (server.address, server.port))

    def down(self, datagram):
        self.front.sendto(datagram, self.client)

    def _run(self):
        while self.running:
            for ready in select.select([self.front, self.back], [], [], 0.02)[0]:
                datagram, source = ready.recvfrom(65536)
                if ready is self.front:
                    self.client = source
                    self.sent.append(datagram)
                    self.up(datagram)
                else:
                    self.received.append(datagram)
                    self.down(datagram)

    def server_packets(self, kind):
        return [p for datagram in self.received for p in quic.packets(datagram) if p.kind == kind]

    def server_handshake(self, key_log):
        """The server's Handshake messages, opened with the last secret in its SSLKEYLOGFILE."""
        secret = [line.split()[2] for line in key_log.read_text().splitlines()
                  if line.startswith("SERVER_HANDSHAKE_TRAFFIC_SECRET")][-1]
        found = self.server_packets("handshake")
        return quic.crypto_stream(quic.Keys(found[0].version, bytes.fromhex(secret)), found)
