"""Real clients, while a flood over memif brings half or twice what the worker can answer."""
import dataclasses
import math
import statistics
from collections.abc import Iterator, Sequence

from .figure import Figure, Series
from .lab import Failure, Lab, Result, favour, result_of
from .servers import Edge, Service
from .wire import fixed_get, one_round

RUNS, ATTEMPTS, SECONDS, REAL_RATE, STEADY = 5, 4, 2.5, 400, 4
ONE_ADDRESS = "198.18.128.1/32"
# Unlike a NIC, memif has the worker copy each whole frame. These few stay in the CPU cache.
MEMIF_FLOOD = ["--deep-rings", "--distinct", 2048]


def capacity(lab: Lab, service: Service, memif: bool = True) -> float:
    """Initials that it answers in a second, with nothing else to do."""
    with Edge(lab, dataclasses.replace(service, retry=True), memif) as edge:
        result = one_round(edge, "flood", "initial", *(MEMIF_FLOOD if memif else []))
    return result["right"] / result["seconds"]


def clients(lab: Lab, service: Service, flood: float, token: bool) -> Result:
    count = int(REAL_RATE * SECONDS)
    with Edge(lab, service, memif=True) as edge, edge.profiled():
        load = lab.start_load(
            edge.target, "--rate", REAL_RATE, *fixed_get(lab), *MEMIF_FLOOD, "--connections", count,
            "--parallel", count, "--steady", STEADY, "--flood", int(flood), *["--token"] * token,
            seconds=SECONDS, sources=ONE_ADDRESS)
        favour(edge.process)
        favour(load)
        result = result_of(load)
    if result["wrong"] or not result["right"] or not result["steady_right"]:
        raise Failure(f"responses were wrong: {result}")
    return result | {"steady_sent": result["steady_right"] + result["steady_wrong"],
                     "offered": result["flood_offered"] / SECONDS}


def steady_run(lab: Lab, service: Service, share: float) -> tuple[float, Result, Result]:
    """The wanted rate, and the results without and with the flood. A run after which the capacity
    is not what it was before is made again, since its flood was not the wanted share."""
    after = capacity(lab, service)
    for _ in range(ATTEMPTS):
        before = after
        # A little more, since the generator pauses the flood for its clients' cryptography.
        loud = clients(lab, service, 1.05 * share * before, share > 1)
        after = capacity(lab, service)
        if math.isclose(before, after, rel_tol=0.15):
            break
    return share * before, clients(lab, service, 0, share > 1), loud


def overload(lab: Lab, service: Service, beside: str, share: float) -> Iterator[Figure]:
    token = share > 1
    name = f"{'Twice' if token else 'Half of'} capacity{beside}"
    wanted, quiet, loud = zip(*(steady_run(lab, service, share) for _ in range(RUNS)))

    def series(label: str, runs: Sequence[Result], key: str, scale: float = 1) -> Series:
        return Series(label, [run[key] * scale for run in runs])

    def percent(key: str) -> float:
        return float(statistics.median(100 * run[key] / run["flood_offered"] for run in loud))

    yield Figure("bypass", f"{name}: forged, as sent", "k/s", series("quicedge", loud, "offered", 1e-3),
                 [Series("wanted", [rate / 1e3 for rate in wanted])], at_least=1,
                 details={"answered %": percent("flood_answered"),
                          "lost in a full ring %": percent("flood_lost")})
    yield Figure("bypass", f"{name}: {'clients with a token' if token else 'clients'} at the first try",
                 "", series("quicedge", loud, "first_try"), [series("tried", loud, "started")],
                 at_least=0.999)
    if token:
        yield Figure("bypass", f"{name}: open connections' requests", "",
                     series("quicedge", loud, "steady_right"), [series("sent", loud, "steady_sent")],
                     at_least=1)
    work, key, at_most = ("request", "steady_p99", 3) if token else ("handshake", "handshake_p99", 2)
    yield Figure("bypass", f"{name}: p99 {work} time", "ms", series("quicedge", loud, key, 1e3),
                 [series("quiet", quiet, key, 1e3)], at_most=at_most,
                 details={f"{label} p50 ms": series(label, runs, key.replace("99", "50"), 1e3).median
                          for label, runs in (("flooded", loud), ("quiet", quiet))})


def alone_and_beside_nat(lab: Lab, share: float) -> Iterator[Figure]:
    yield from overload(lab, Service(), "", share)
    yield from overload(lab, Service(nat_beside=True), ", NAT route", share)


def half(lab: Lab) -> Iterator[Figure]:
    return alone_and_beside_nat(lab, 0.5)


def twice(lab: Lab) -> Iterator[Figure]:
    return alone_and_beside_nat(lab, 2)
