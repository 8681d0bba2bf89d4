"""What idle connections cost. Each has made one request."""
import os
from collections.abc import Iterator

from .figure import Figure, Series
from .lab import Failure, Lab, flawless
from .servers import FIXED_BODY, Edge, Server, Service, haproxy
from .wire import KEEP_BUSY, cpu_per_request, rounds

FEW, MANY, MOST = 1_000, 10_000, 100_000


class Idlers:
    def __init__(self, server: Server):
        self.server, self.count = server, 0
        self.get = ["get", "--spin", "--expect", server.lab.write("fixed", FIXED_BODY)]
        # Packet buffers become resident when first used, and are no connection's.
        server.lab.load(server.target, "flood", "unknown-version", seconds=0.3)
        self.empty = server.resident_bytes()

    def grow_to(self, count: int) -> Series:
        """Returns the KiB that each one holds."""
        server = self.server
        self.count += int(flawless(server.lab.load(
            server.target, *self.get, "--leave-open", "--parallel", 8,
            "--connections", count - self.count, seconds=300))["right"])
        # HAProxy has a socket for each.
        held = (server.metric("connections") if isinstance(server, Edge) else
                len(os.listdir(f"/proc/{server.process.pid}/fd")))
        if min(self.count, held) < count:
            raise Failure(f"{server.name} holds {held:.0f} of {count} connections")
        return Series(server.name, [(server.resident_bytes() - self.empty) / count / 1024])

    def cpu_per_request(self) -> Series:
        return cpu_per_request(f"beside {self.count:,}", rounds(self.server, *self.get, *KEEP_BUSY))


def idle_connections(lab: Lab) -> Iterator[Figure]:
    peers = []
    if not lab.options.alone:
        with haproxy(lab, Service(idle_connections=MANY)) as peer:
            peers.append(Idlers(peer).grow_to(MANY))

    with Edge(lab, Service(idle_connections=MOST)) as edge:
        idlers = Idlers(edge)
        idlers.grow_to(FEW)
        beside_few = idlers.cpu_per_request()
        many = idlers.grow_to(MANY)
        yield Figure("wire", f"Idle connection, of {MANY:,}", "KiB", many, peers, at_most=1)
        most = idlers.grow_to(MOST)
        yield Figure("wire", f"Idle connection, of {MOST:,}", "KiB", most,
                     [Series(f"of {MANY:,}", many.samples)], at_most=1.1)
        yield Figure("wire", f"Fixed response beside {MOST:,} idle", "µs CPU",
                     idlers.cpu_per_request(), [beside_few], at_most=1.2)
