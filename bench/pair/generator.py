"""The machine that sends the load, and makes the table."""
import argparse
import json
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.table import markdown

from .plan import BODY, FAMILIES, NAME, PATIENCE, Channel, Failure, Family

COLUMNS = ["Work", "IP", "Workers", "Per second", "Loss", "p50", "p99", "Workers busy"]


@dataclass
class Work:
    name: str
    service: str
    arguments: str
    timed: str = ""  # whose percentiles are given


GET = "get --spin --expect body"
WORKS = [
    Work("Version Negotiation", "fixed", "flood unknown-version"),
    Work("New connection and one GET", "fixed", GET + " --connections 10000000 --parallel {parallel}",
         "handshake"),
    Work("Fixed response", "fixed", GET + " --connections {parallel} --parallel {parallel} --streams 8 "
         "--requests 1000000000 --steady 8", "steady"),
    Work("Retry", "retry", "flood initial"),
    Work("Passthrough", "passthrough", "flows --backend {backend} --distinct {flows}"),
]


def connect(options: argparse.Namespace) -> Channel:
    """The server may still be building."""
    print(f"Connecting to {options.address}, port {options.port}", flush=True)
    deadline = time.monotonic() + 3600
    while True:
        try:
            return Channel(socket.create_connection((options.address, options.port), PATIENCE))
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


def measure(options: argparse.Namespace, channel: Channel, folder: Path, work: Work, family: Family,
            mac: str, workers: int) -> dict[str, Any]:
    """What the generator saw, with the workers' busy seconds."""
    command = [
        "taskset", "-c", ",".join(map(str, options.cores)), options.build / "bench/load/load",
        *(["--pci", options.pci] if options.pci else ["--interface", options.interface]),
        "--threads", len(options.cores), "--target", family.edge, "--target-mac", mac,
        "--name", f"{family.name.lower()}.test" if work.service == "passthrough" else NAME,
        "--seconds", options.seconds, "--on-cue",
        *work.arguments.format(backend=family.backend, parallel=options.parallel * workers,
                               flows=16 * options.parallel * workers).split()]
    with subprocess.Popen(list(map(str, command)), cwd=folder, text=True, stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as load:
        assert load.stdout is not None
        try:
            if "ready\n" not in load.stdout:
                raise Failure(f"the load generator could not start {work.name} over {family.name}")
            before = channel.ask(counters=True)
            output, _ = load.communicate(timeout=options.seconds + PATIENCE)
        finally:
            load.kill()
    result: dict[str, Any] = json.loads(output.splitlines()[-1]) if load.returncode == 0 else {}
    if not result.get("right", 0) + result.get("late", 0):
        raise Failure(f"no right answer came for {work.name} over {family.name}: {output}")
    return result | {"busy": channel.ask(counters=True)["busy"] - before["busy"]}


def loss(result: dict[str, Any]) -> float:
    if "sent" in result:
        return float(1 - (result["right"] + result["late"]) / result["sent"])
    failed = result["wrong"] + result["started"] - result["finished"]
    return float(failed / (result["right"] + failed))


def cells(work: Work, result: dict[str, Any], workers: int) -> list[str]:
    times = [result.get(f"{work.timed}_{percentile}") for percentile in ("p50", "p99")]
    return [f"{result['right'] / result['seconds']:,.0f}", f"{loss(result):.2%}",
            *("" if each is None else f"{1e6 * each:,.0f} µs" for each in times),
            f"{min(1, result['busy'] / result['seconds'] / workers):.0%}"]


def run(options: argparse.Namespace, channel: Channel, folder: Path) -> str:
    """Returns the report."""
    (folder / "body").write_text(BODY)
    rows: dict[str, list[list[str]]] = {work.name + each.name: [] for work in WORKS for each in FAMILIES}
    for workers in range(1, channel.receive()["workers"] + 1):
        service = None
        for work in WORKS:
            if work.service != service:
                service = work.service
                edge = channel.ask(service=service, workers=workers)
            for family in FAMILIES:
                print(f"{work.name}, {family.name}, workers = {workers}", file=sys.stderr)
                result = measure(options, channel, folder, work, family, edge["mac"], workers)
                rows[work.name + family.name].append(
                    [work.name, family.name, str(workers), *cells(work, result, workers)])
    report = (f"quicedge {edge['release']}: {edge['summary']}\n"
              f"Generator threads: {len(options.cores)}. Each row is {options.seconds:g} s.\n"
              + markdown([COLUMNS, *(row for each in rows.values() for row in each)]))
    channel.send(report=report)
    return report
