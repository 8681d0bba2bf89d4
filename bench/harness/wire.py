"""The wire tier: each contender in turn on the same veth pair, the kernel included."""
import os
import statistics
from collections.abc import Callable, Iterator, Sequence

from .figure import Figure, Series
from .lab import BACKEND, Failure, Lab, Result, flawless
from .servers import FIXED_BODY, Edge, Server, Service, haproxy, nginx, origin

Starter = Callable[[Lab, Service], Server]
FLOWS = 1024
KEEP_BUSY = ["--connections", 16, "--parallel", 16, "--streams", 8, "--requests", 10**9]


def one_round(server: Server, *arguments: object) -> Result:
    """What the generator saw, with the server's CPU seconds as "cpu"."""
    lab = server.lab
    lab.load(server.target, *arguments, seconds=0.2)  # to warm up
    with server.profiled():
        before = server.cpu_seconds()
        result = lab.load(server.target, *arguments)
        return result | {"cpu": server.cpu_seconds() - before}


def contest(lab: Lab, service: Service, peers: Sequence[Starter],
            *arguments: object) -> dict[str, list[Result]]:
    """They take turns, a round each, so that a slow spell of the machine falls on all of them."""
    results: dict[str, list[Result]] = {}
    contenders: list[Starter] = [Edge, *([] if lab.options.alone else peers)]
    for start in contenders * lab.options.rounds:
        with start(lab, service) as server:
            results.setdefault(server.name, []).append(one_round(server, *arguments))
    return results


def answer_rate(name: str, results: list[Result]) -> Series:
    if any(result["right"] == 0 for result in results):
        raise Failure(f"{name} gave no right answer: {results}")
    return Series(name, [result["right"] / result["seconds"] / 1e3 for result in results])


def busy_percent(results: list[Result]) -> float:
    """The CPU time includes that for the answers that came after the round's end."""
    return statistics.median(100 * r["cpu"] * r["right"] / (r["right"] + r["late"]) / r["seconds"]
                             for r in results)


def cpu_per_request(name: str, results: list[Result]) -> Series:
    return Series(name, [1e6 * result["cpu"] / flawless(result)["right"] for result in results])


def saturated(work: str, results: dict[str, list[Result]], at_least: float) -> Figure:
    ours, *peers = (answer_rate(*each) for each in results.items())
    details = {f"{name} core busy %": busy_percent(each) for name, each in results.items()}
    details["sent k/s"] = statistics.median(r["sent"] / r["seconds"] / 1e3 for r in results[ours.name])
    return Figure("wire", work, "k/s", ours, peers, at_least=at_least, details=details)


def version_negotiation(lab: Lab) -> Iterator[Figure]:
    results = contest(lab, Service(), [nginx, haproxy], "flood", "unknown-version")
    yield saturated("Version Negotiation", results, 2.5)


def retry(lab: Lab) -> Iterator[Figure]:
    results = contest(lab, Service(retry=True), [nginx, haproxy], "flood", "initial")
    yield saturated("Retry", results, 3)


def passthrough(lab: Lab) -> Iterator[Figure]:
    results = contest(lab, Service(backend=BACKEND), [nginx], "flows", "--backend", BACKEND,
                      "--distinct", FLOWS)
    yield saturated("Passthrough", results, 2.5)


def connection(lab: Lab) -> Iterator[Figure]:
    """Against Debian's peers; or, where --nginx names one, against that on current BoringSSL."""
    current = lab.options.nginx is not None
    results = contest(lab, Service(), [nginx] if current else [nginx, haproxy], "get", "--spin",
                      "--expect", lab.write("fixed", FIXED_BODY), "--connections", 10**6,
                      "--parallel", 16)
    ours, *peers = (Series(name, [flawless(r)["right"] / r["cpu"] for r in each])
                    for name, each in results.items())
    yield Figure("wire", "New connection and one GET" + (", given builds" if current else ""),
                 "/CPU s", ours, peers, at_least=1.25 if current else 3)


def requests(lab: Lab, work: str, service: Service, *arguments: object) -> Figure:
    results = contest(lab, service, [nginx, haproxy], "get", *KEEP_BUSY, *arguments)
    ours, *peers = (cpu_per_request(*each) for each in results.items())
    return Figure("wire", work, "µs CPU", ours, peers, at_most=1)


def fixed(lab: Lab) -> Iterator[Figure]:
    yield requests(lab, "Fixed response", Service(), "--spin",
                   "--expect", lab.write("fixed", FIXED_BODY))


def proxied(lab: Lab) -> Iterator[Figure]:
    body = lab.write("1k", os.urandom(1024))
    with origin(lab):
        yield requests(lab, "Proxied 1 KiB", Service(origin=True), "--expect", body, "--path", "/1k")
