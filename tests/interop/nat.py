"""A NAT in front of the edge, which records all traffic, and can delay, rebind and fail."""
import collections
import select
import threading
import time

from tests.e2e.harness import quic


class Path:
    """The traffic of one port of the client."""

    def __init__(self, client, back):
        self.client, self.back, self.up, self.down = client, back, [], []
        self.is_cut = False


class Nat:
    """Stands in for `server`. `on_datagram(path)` runs for each of the client's, before it goes on."""

    def __init__(self, network, server, delay=0, on_datagram=lambda path: None):
        self.network, self.server = network, (server.address, server.port)
        self.delay, self.on_datagram = delay, on_datagram
        self.address, self.port = network.CLIENT, 443
        self.front = network.client.socket()
        self.front.bind((self.address, self.port))
        self.paths, self._delayed, self._running = [], collections.deque(), True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self):
        self._running = False
        self._thread.join()
        for each in (self.front, *(path.back for path in self.paths)):
            each.close()

    def rebind(self, path):
        path.back, old = self.network.client.socket(), path.back
        old.close()

    def client_packets(self):
        return [p for path in self.paths for datagram in path.up for p in quic.packets(datagram)]

    def _from_client(self):
        datagram, client = self.front.recvfrom(65536)
        if all(path.client != client for path in self.paths):
            self.paths.append(Path(client, self.network.client.socket()))
        path = next(path for path in self.paths if path.client == client)
        path.up.append(datagram)
        self.on_datagram(path)
        if not path.is_cut:
            path.back.sendto(datagram, self.server)

    def _run(self):
        while self._running:
            ready = select.select([self.front, *(path.back for path in self.paths)], [], [], 0.005)[0]
            for path in self.paths:
                if path.back in ready:
                    path.down.append(path.back.recv(65536))
                    if not path.is_cut:
                        self._delayed.append((time.monotonic() + self.delay, path.down[-1], path.client))
            if self.front in ready:
                self._from_client()
            while self._delayed and self._delayed[0][0] <= time.monotonic():
                self.front.sendto(*self._delayed.popleft()[1:])
