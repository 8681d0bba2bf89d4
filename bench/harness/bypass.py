"""The bypass tier: memif, with no kernel on the way, beside the floors."""
from collections.abc import Iterator

from tests.e2e.harness import BUILD

from .figure import Figure, Series
from .lab import BACKEND, EDGE, Lab, Result, Target, flawless
from .servers import Edge, Server, Service
from .wire import (FLOWS, KEEP_BUSY, MIB, ONE_EACH, answer_rate, busy_percent, connection_rate,
                   cpu_per_request, fixed_get, one_round)


def beside_bare_loop(lab: Lab, work: str, service: Service, distinct: int,
                     *arguments: object) -> Figure:
    ours, bare = [], []
    for index in range(lab.options.rounds):
        with Edge(lab, service, memif=True) as edge:
            ours.append(one_round(edge, *arguments, "--distinct", distinct))
        rate = answer_rate(edge.name, ours)
        reply_size = round(ours[0]["right_bytes"] / (ours[0]["right"] + ours[0]["late"]))

        socket = lab.folder / f"bare-{index}"
        with Server(lab, "bare loop", Target(EDGE, memif=socket),
                    BUILD / "bench/load/bare_loop", socket, reply_size) as loop:
            loop.wait_for("--unix", f"src {socket}")
            bare.append(one_round(loop, "flows", "--distinct", distinct))
    return Figure("bypass", work, "k/s", rate, [answer_rate(loop.name, bare)], at_least=0.85,
                  paired=True,
                  details={"reply bytes": reply_size, "quicedge core busy %": busy_percent(ours)})


def version_negotiation(lab: Lab) -> Iterator[Figure]:
    yield beside_bare_loop(lab, "Version Negotiation", Service(), 16384, "flood", "unknown-version")


def retry(lab: Lab) -> Iterator[Figure]:
    yield beside_bare_loop(lab, "Retry", Service(retry=True), 16384, "flood", "initial")


def passthrough(lab: Lab) -> Iterator[Figure]:
    yield beside_bare_loop(lab, "Passthrough", Service(backend=BACKEND), FLOWS,
                           "flows", "--backend", BACKEND)


def tunnel(lab: Lab) -> Iterator[Figure]:
    yield beside_bare_loop(lab, "GUE by encrypted connection ID", Service(backend=BACKEND, gue=True),
                           FLOWS,
                           "tunnel", "--backend", BACKEND)


def alone(lab: Lab, *arguments: object) -> list[Result]:
    """No peer runs on memif."""
    results = []
    for _ in range(lab.options.rounds):
        with Edge(lab, Service(), memif=True) as edge:
            results.append(one_round(edge, *fixed_get(lab), *arguments))
    return results


def connection(lab: Lab) -> Iterator[Figure]:
    yield Figure("bypass", "New connection and one GET", "/CPU s",
                 connection_rate("quicedge", alone(lab, *ONE_EACH)), [])


def fixed(lab: Lab) -> Iterator[Figure]:
    yield Figure("bypass", "Fixed response", "µs CPU",
                 cpu_per_request("quicedge", alone(lab, *KEEP_BUSY)), [])


def download(lab: Lab) -> Iterator[Figure]:
    """From a fixed response: an origin's bytes would come through the kernel."""
    body = "0123456789abcdef" * (2 * MIB // 16)
    results, seal = [], []
    for _ in range(lab.options.rounds):
        with Edge(lab, Service(body=body), memif=True) as edge:
            results.append(one_round(edge, "get", "--expect", lab.write("body", body),
                                     "--requests", 10**9, "--streams", 2))
        floor = lab.host.run("taskset", "-c", lab.server_core, BUILD / "bench/load/bare_seal")
        seal.append(1e6 * float(floor.stdout))
    mebibytes = [flawless(result)["right"] * len(body) / MIB for result in results]
    yield Figure("bypass", "Download, each MiB", "µs CPU",
                 Series("quicedge", [1e6 * r["cpu"] / size for r, size in zip(results, mebibytes)]),
                 [Series("AES-GCM", seal)], at_most=2.5,
                 details={"MiB/s": mebibytes[0] / results[0]["seconds"]})
