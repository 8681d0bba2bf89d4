"""The wire tier: each contender in turn on the same veth pair, the kernel included."""
import os
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from .figure import Figure, Series
from .lab import BACKEND, Failure, Lab, Result, flawless
from .servers import FIXED_BODY, Edge, Server, Service, haproxy, nginx, origin, same_tls_nginx

Starter = Callable[[Lab, Service], Server]
HTTP_PEERS: list[Starter] = [same_tls_nginx, nginx, haproxy]
FLOWS = 1024
MIB = 1 << 20
KIB_OF_TEXT = os.urandom(512).hex()
KEEP_BUSY = ["--connections", 16, "--parallel", 16, "--streams", 8, "--requests", 10**9]
ONE_EACH = ["--connections", 10**6, "--parallel", 16]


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
            result = one_round(server, *arguments)
            # A peer that now and then loses a connection must not cost the whole row.
            if start is not Edge and result.get("finished", 0) < result.get("started", 0):
                result = one_round(server, *arguments)
            results.setdefault(server.name, []).append(result)
    return results


def answer_rate(name: str, results: list[Result]) -> Series:
    if any(result["right"] == 0 for result in results):
        raise Failure(f"{name} gave no right answer: {results}")
    return Series(name, [result["right"] / result["seconds"] / 1e3 for result in results])


def busy_percent(results: list[Result]) -> float:
    """The CPU time includes that for the answers that came after the round's end."""
    return statistics.median(100 * r["cpu"] * r["right"] / (r["right"] + r["late"]) / r["seconds"]
                             for r in results)


def cpu_per_request(name: str, results: list[Result], divided_by: float = 1) -> Series:
    return Series(name, [1e6 * r["cpu"] / flawless(r, name)["right"] / divided_by for r in results])


def connection_rate(name: str, results: list[Result]) -> Series:
    return Series(name, [flawless(result, name)["right"] / result["cpu"] for result in results])


def fixed_get(lab: Lab) -> list[object]:
    return ["get", "--spin", "--expect", lab.write("fixed", FIXED_BODY)]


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


def connections(lab: Lab, work: str, resume: bool) -> Figure:
    """Beside nginx on the same TLS library alone, since that library is most of the work."""
    results = contest(lab, Service(), [same_tls_nginx], *fixed_get(lab), *ONE_EACH,
                      *(["--resume"] if resume else []))
    for name, each in results.items():
        if resume and any(result["resumed"] < result["finished"] - 1 for result in each):
            raise Failure(f"{name} did not resume every session: {each}")
    ours, *peers = (connection_rate(*each) for each in results.items())
    return Figure("wire", work, "/CPU s", ours, peers, at_least=1.25)


def connection(lab: Lab) -> Iterator[Figure]:
    yield connections(lab, "New connection and one GET", resume=False)


def resumed(lab: Lab) -> Iterator[Figure]:
    yield connections(lab, "Resumed connection and one GET", resume=True)


def fixed(lab: Lab) -> Iterator[Figure]:
    results = contest(lab, Service(), HTTP_PEERS, *fixed_get(lab), *KEEP_BUSY)
    ours, *peers = (cpu_per_request(*each) for each in results.items())
    yield Figure("wire", "Fixed response", "µs CPU", ours, peers, at_most=0.6)


def through_proxy(lab: Lab, work: str, at_most: float, expected: Path, *arguments: object,
                  mebibytes: float = 1) -> Figure:
    with origin(lab):
        results = contest(lab, Service(origin=True), HTTP_PEERS, "get", "--expect", expected,
                          "--path", f"/{expected.name}", *arguments)
    ours, *peers = (cpu_per_request(*each, mebibytes) for each in results.items())
    return Figure("wire", work, "µs CPU", ours, peers, at_most=at_most)


def proxied(lab: Lab) -> Iterator[Figure]:
    yield through_proxy(lab, "Proxied 1 KiB", 0.75, lab.write("1k", os.urandom(1024)), *KEEP_BUSY)


def proxied_browser(lab: Lab) -> Iterator[Figure]:
    yield through_proxy(lab, "Proxied 1 KiB, a browser's headers", 0.75,
                        lab.write("1k", os.urandom(1024)), *KEEP_BUSY, "--browser-headers")


def edge_as(name: str, service: Service) -> Starter:
    """quicedge as its own peer, set up another way."""
    def start(lab: Lab, _: Service) -> Server:
        edge = Edge(lab, service)
        edge.name = name
        return edge
    return start


def small_responses(lab: Lab, service: Service, peers: Sequence[Starter]) -> list[Series]:
    with origin(lab):
        results = contest(lab, service, peers, "get", "--expect", lab.write("1k", KIB_OF_TEXT),
                          "--path", "/1k", *KEEP_BUSY)
    return [cpu_per_request(*each) for each in results.items()]


def proxied_http2(lab: Lab) -> Iterator[Figure]:
    """nginx does not proxy to HTTP/2. The same response without a backend is the floor."""
    ours, *peers = small_responses(lab, Service(origin=True, http2=True), [
        haproxy, edge_as("to HTTP/1.1", Service(origin=True)),
        edge_as("no backend", Service(body=KIB_OF_TEXT))])
    yield Figure("wire", "Proxied 1 KiB, to HTTP/2", "µs CPU", ours, peers[:1], at_most=0.6)
    yield Figure("wire", "Proxied 1 KiB, to HTTP/2, beside our own", "µs CPU", ours, peers[1:2],
                 at_most=0.5, details={f"{each.name} µs CPU": each.median for each in peers[2:]})


def proxied_rules(lab: Lab) -> Iterator[Figure]:
    prefixes = (f"10.{i >> 15}.{i >> 7 & 255}.{2 * i & 255}\n" for i in range(100_000))
    rules = f"""
        allow_file = "{lab.write("allowed", "".join(prefixes) + "198.18.0.0/15")}"
        rate_limit = {{ requests = 1_000_000 }}
        request_headers.format.X-Real-IP = "{{client_ip}}"
        request_headers.format.X-Request-ID = "{{request_id}}"
        request_headers.format.X-Server-Name = "{{sni}}" """
    ours, *peers = small_responses(lab, Service(origin=True, rules=rules),
                                   [edge_as("without rules", Service(origin=True))])
    yield Figure("wire", "Proxied 1 KiB, with rules", "µs CPU", ours, peers, at_most=1.1)


BULK = ["--connections", 2, "--parallel", 2, "--requests", 10**9]


def download(lab: Lab) -> Iterator[Figure]:
    yield through_proxy(lab, "Proxied download, each MiB", 0.7, lab.write("4m", os.urandom(4 * MIB)),
                        *BULK, mebibytes=4)


def upload(lab: Lab) -> Iterator[Figure]:
    yield through_proxy(lab, "Proxied upload, each MiB", 0.7, lab.write("upload", str(4 * MIB)),
                        *BULK, "--upload", 4 * MIB, mebibytes=4)
