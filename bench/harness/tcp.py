"""Proxied requests over TCP with TLS, by h2load."""
import os
import re
from collections.abc import Iterator

from .figure import Figure
from .lab import HOST, NAME, Failure, Lab, Result
from .servers import Edge, Server, Service, origin
from .wire import HTTP_PEERS, Starter, cpu_per_request

REQUESTS_PER_SECOND = 40_000  # sizes a round


def h2load(lab: Lab, requests: int, *flags: str) -> Result:
    said = lab.client.run("h2load", f"--connect-to={HOST}:443", "--clients=16", f"--requests={requests}",
                          "--tls13-ciphers=TLS_AES_128_GCM_SHA256", *flags, f"https://{NAME}/1k").stdout
    counts = re.search(r"(\d+) started, (\d+) done.*?(\d+) 2xx.*?\((\d+)\) data", said, re.DOTALL)
    if not counts:
        raise Failure(f"h2load said:\n{said}")
    started, finished, right, size = map(int, counts.groups())
    return {"started": started, "finished": finished, "right": right,
            "wrong": right != requests or size != 1024 * requests}


def one_round(server: Server, *flags: str) -> Result:
    h2load(server.lab, 4000, *flags)  # to warm up
    with server.profiled():
        before = server.cpu_seconds()
        result = h2load(server.lab, int(REQUESTS_PER_SECOND * server.lab.options.seconds), *flags)
        return result | {"cpu": server.cpu_seconds() - before}


def proxied(lab: Lab, version: str, *flags: str) -> Figure:
    lab.write("1k", os.urandom(1024))
    results: dict[str, list[Result]] = {}
    contenders: list[Starter] = [Edge, *([] if lab.options.alone else HTTP_PEERS)]
    with origin(lab):
        for start in contenders * lab.options.rounds:
            with start(lab, Service(origin=True, tcp=True)) as server:
                results.setdefault(server.name, []).append(one_round(server, *flags))
    ours, *peers = (cpu_per_request(*each) for each in results.items())
    return Figure("wire", f"Proxied 1 KiB, from {version}", "µs CPU", ours, peers, at_most=1)


def from_http2(lab: Lab) -> Iterator[Figure]:
    yield proxied(lab, "HTTP/2", "--max-concurrent-streams=8")


def from_http1(lab: Lab) -> Iterator[Figure]:
    yield proxied(lab, "HTTP/1.1", "--h1")
