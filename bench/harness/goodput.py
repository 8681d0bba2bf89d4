"""Downloads over a path of 100 Mbit/s and 40 ms, which the generator emulates."""
import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator

from .figure import Figure, Series
from .lab import SECOND_EDGE, Failure, Lab, Result
from .servers import Edge, Server, Service, haproxy, origin, same_tls_nginx
from .wire import MIB, Starter

SECONDS = 4
CONTROLLERS = ("cubic", "bbr")


def rounds(lab: Lab) -> int:
    return (lab.options.rounds + 3) // 4  # each is ten times as long as usual


@contextlib.contextmanager
def large_file(lab: Lab) -> Iterator[None]:
    lab.write("large", os.urandom(128 * MIB))  # more than the path carries in a round
    with origin(lab):
        yield


def download(server: Server, loss: float, *arguments: object, seconds: float = SECONDS) -> Result:
    # A peer that now and then loses a connection must not cost the whole row.
    for _ in range(1 if isinstance(server, Edge) else 4):
        result = server.lab.load(
            server.target, "--round-trip", 40, "--loss", loss, "get", "--spin", "--path", "/large",
            "--expect", server.lab.folder / "large", "--abandon", *arguments, seconds=seconds)
        if result["body_bytes"] and not result["wrong"]:
            return result
    raise Failure(f"{server.name} did not deliver the file: {result}")


def megabits(result: Result, key: str = "body_bytes") -> float:
    return 8e-6 * result[key] / result["seconds"]


def goodput(lab: Lab) -> Iterator[Figure]:
    """With quicedge's default beside the peers, and each of its controllers in the details."""
    contenders: list[Starter] = [functools.partial(Edge, congestion=name) for name in CONTROLLERS]
    contenders += [] if lab.options.alone else [same_tls_nginx, haproxy]
    with large_file(lab):
        for loss in (0, 0.1, 1):
            samples: dict[str, list[float]] = {}
            for start in contenders * rounds(lab):
                with start(lab, Service(origin=True, long_path=True)) as server:
                    samples.setdefault(server.name, []).append(megabits(download(server, loss)))
            cubic, bbr, *peers = (Series(*each) for each in samples.items())
            yield Figure("wire", f"Goodput at 40 ms, {loss:g}% loss", "Mbit/s", bbr, peers,
                         at_least=1, details={"with cubic": cubic.median})


def fairness(lab: Lab) -> Iterator[Figure]:
    """Two downloads share the path. One is from a second quicedge, which uses cubic."""
    service = Service(origin=True, long_path=True)
    lab.options = dataclasses.replace(lab.options, driver="af_packet")  # two cannot share XDP
    with large_file(lab), Edge(lab, service, congestion="cubic", second=True):
        kept: dict[str, list[float]] = {}
        taken: dict[str, list[float]] = {}
        for name in CONTROLLERS * rounds(lab):
            with Edge(lab, service, congestion=name) as edge:
                result = download(edge, 0, "--connections", 2, "--parallel", 2,
                                  "--second-target", f"{SECOND_EDGE}:443", seconds=2.5 * SECONDS)
            kept.setdefault(name, []).append(megabits(result, "second_body_bytes"))
            taken.setdefault(name, []).append(megabits(result) - kept[name][-1])
    yield Figure("wire", "A cubic download beside one with bbr", "Mbit/s", Series("bbr", kept["bbr"]),
                 [Series("beside cubic", kept["cubic"])], at_least=0.5,
                 details={"the bbr download": Series("bbr", taken["bbr"]).median})
