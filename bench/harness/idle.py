"""What idle connections cost. Each has made one request."""
from collections.abc import Iterator

from .figure import Figure, Series
from .lab import Failure, Lab, Result, flawless, open_lab
from .servers import FIXED_BODY, Edge, Service
from .wire import KEEP_BUSY, cpu_per_request, one_round

FEW, MANY, MOST = 1_000, 10_000, 100_000


class Idlers:
    def __init__(self, server: Edge):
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
        held = server.metric("connections")
        if min(self.count, held) < count:
            raise Failure(f"{server.name} holds {held:.0f} of {count} connections")
        return Series(server.name, [(server.resident_bytes() - self.empty) / count / 1024])

    def make_requests(self) -> Result:
        return one_round(self.server, *self.get, *KEEP_BUSY)


def beside_idlers(most: Idlers) -> Figure:
    """A second quicedge holds the few, on a veth pair of its own, so that the two can take turns."""
    lab = most.server.lab
    (folder := lab.folder / "few").mkdir()
    with open_lab(folder, lab.options) as other, Edge(other, Service(idle_connections=MOST)) as edge:
        few = Idlers(edge)
        few.grow_to(FEW)
        turns = [(few.make_requests(), most.make_requests()) for _ in range(lab.options.rounds)]
    return Figure("wire", f"Fixed response beside {MOST:,} idle", "µs CPU",
                  cpu_per_request(edge.name, [turn[1] for turn in turns]),
                  [cpu_per_request(f"beside {FEW:,}", [turn[0] for turn in turns])], at_most=1.2)


def idle_connections(lab: Lab) -> Iterator[Figure]:
    with Edge(lab, Service(idle_connections=MOST)) as edge:
        idlers = Idlers(edge)
        many = idlers.grow_to(MANY)
        yield Figure("wire", f"Idle connection, of {MANY:,}", "KiB", many, [Series("wanted", [24])],
                     at_most=1)
        most = idlers.grow_to(MOST)
        yield Figure("wire", f"Idle connection, of {MOST:,}", "KiB", most,
                     [Series(f"of {MANY:,}", many.samples)], at_most=1.1)
        yield beside_idlers(idlers)
