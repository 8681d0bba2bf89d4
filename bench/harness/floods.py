"""Real clients, while forged Initials flood one worker on its default settings."""
import contextlib
import hashlib
import os
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from socket import SOCK_STREAM

from tests.e2e.harness import wait_until
from tests.e2e.harness.network import Process

from .figure import Figure, Series
from .lab import EDGE, FORGED, Failure, Lab, Result, favour, result_of
from .overload import capacity
from .servers import FIXED_BODY, Edge, Service

SECONDS = 5
REAL_RATE, GTLSCLIENTS = 400, 5
MIB = 1 << 20


def put_before_the_flood(task: int) -> None:
    """A real client shares the flood's core, and must time the server, not its wait for that core."""
    os.sched_setscheduler(task, os.SCHED_FIFO, os.sched_param(1))


def gtlsclient(lab: Lab, path: str, *flags: str) -> Process:
    return lab.client.start("gtlsclient", "--no-quic-dump", "--no-http-dump", "--timeout=10s",
                            "--exit-on-all-streams-close", *flags, EDGE, 443, f"https://{EDGE}{path}")


def got_through_at_once(fetch: Process) -> bool:
    fetch.wait()
    first_flights = len(re.findall(r"frm tx \d+ Initial CRYPTO\S* offset=0 ", fetch.log))
    return "[:status: 200]" in fetch.log and first_flights == 1 + ("type=Retry" in fetch.log)


class Download:
    """gtlsclient fetches a body that an origin of ours goes on sending, at 1 MiB a second."""

    def __init__(self, lab: Lab):
        self._done, self._digest = threading.Event(), hashlib.sha256()
        self._file = Path(tempfile.mkdtemp(dir=lab.folder), "endless")
        self._lab, self._listener = lab, lab.host.socket(kind=SOCK_STREAM)
        self._listener.bind(("127.0.0.1", 0))
        self._listener.listen()
        self.port = self._listener.getsockname()[1]

    def _serve(self) -> None:
        put_before_the_flood(threading.get_native_id())
        with self._listener, self._listener.accept()[0] as connection:
            connection.recv(65536)
            connection.sendall(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n")
            piece = os.urandom(MIB // 100)
            while not self._done.wait(0.01):
                connection.sendall(piece)
                self._digest.update(piece)

    def size(self) -> int:
        return self._file.stat().st_size if self._file.exists() else 0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        origin = threading.Thread(target=self._serve, daemon=True)
        origin.start()
        fetch = gtlsclient(self._lab, "/endless", "--quiet", f"--download={self._file.parent}")
        wait_until(self.size, "the download")
        put_before_the_flood(fetch.pid)
        yield
        self._done.set()
        origin.join()
        fetch.wait(30)
        if hashlib.sha256(self._file.read_bytes()).digest() != self._digest.digest():
            raise Failure("the download did not arrive whole")


def real_clients(lab: Lab, edge: Edge, download: Download, flood: Process | None = None) -> Result:
    count = REAL_RATE * SECONDS
    load = lab.start_load(edge.target, "--rate", REAL_RATE, "get", "--connections", count,
                          "--expect", lab.write("fixed", FIXED_BODY), "--parallel", count,
                          seconds=2 * SECONDS)
    put_before_the_flood(load.pid)
    load.wait_for_log("ready")
    if flood and flood.stdin:
        flood.stdin.close()  # its cue: the clients also meet its onset, before Retry is on
    fetches, sizes, memory = [], [download.size()], []
    start = time.monotonic()
    for step in range(1, GTLSCLIENTS + 1):
        fetches.append(gtlsclient(lab, "/"))
        time.sleep(max(0, start + step * SECONDS / GTLSCLIENTS - time.monotonic()))
        sizes.append(download.size())
        memory.append(edge.resident_bytes() / MIB)
    result = result_of(load)
    if result["wrong"] or not result["right"]:
        raise Failure(f"responses were wrong: {result}")
    slowest = min(after - before for before, after in zip(sizes, sizes[1:]))
    return result | {"gtlsclients": sum(map(got_through_at_once, fetches)),
                     "slowest_download": slowest / MIB * GTLSCLIENTS / SECONDS,
                     "memory_early": memory[0], "memory_most": max(memory)}


def under_flood(lab: Lab, kind: str, name: str) -> Iterator[Figure]:
    wanted = lab.options.flood_rate or min(int(capacity(lab, Service(), memif=False) / 2), 500_000)
    download = Download(lab)
    with Edge(lab, Service(endless_port=download.port)) as edge, download.running():
        quiet = real_clients(lab, edge, download)
        # A little more than is needed, and for a little longer than the real clients.
        rate, seconds = wanted * 101 // 100, SECONDS + 0.2
        flood = lab.start_load(edge.target, "--rate", rate, "--on-cue", "flood", kind,
                               "--distinct", int(rate * seconds) + 1, seconds=seconds,
                               sources=FORGED, stdin=subprocess.PIPE)
        flood.wait_for_log("ready")
        favour(flood)
        with edge.profiled():
            cpu = edge.cpu_seconds()
            loud = real_clients(lab, edge, download, flood)
            forged = result_of(flood)
            cpu = edge.cpu_seconds() - cpu
        overflow = edge.metric("device_dropped_frames_total")

    def against_quiet(work: str, unit: str, key: str, scale: float = 1) -> Figure:
        return Figure("wire", f"{name}: {work}", unit, Series("quicedge", [loud[key] * scale]),
                      [Series("quiet", [quiet[key] * scale])])

    yield Figure("wire", f"{name}: forged, as sent", "k/s",
                 Series("quicedge", [forged["sent"] / forged["seconds"] / 1e3]),
                 [Series("wanted", [wanted / 1e3])], at_least=1,
                 details={"sent": forged["sent"], "got a Retry": forged["right"] + forged["late"],
                          "lost in a full queue": overflow,
                          "core busy %": 100 * cpu / forged["seconds"]})
    yield Figure("wire", f"{name}: handshakes at the first try", "",
                 Series("quicedge", [loud["first_try"] + loud["gtlsclients"]]),
                 [Series("tried", [loud["started"] + GTLSCLIENTS])], at_least=0.999,
                 details={"through a Retry": loud["retried"], "by gtlsclient": loud["gtlsclients"]})
    latency = against_quiet("p99 handshake time", "ms", "handshake_p99", 1e3)
    latency.at_most = 2
    latency.details = {"p50 ms": loud["handshake_p50"] * 1e3,
                       "quiet p50 ms": quiet["handshake_p50"] * 1e3}
    yield latency
    progress = against_quiet("a download's slowest second", "MiB/s", "slowest_download")
    progress.at_least = 0.5
    yield progress
    yield Figure("wire", f"{name}: most memory", "MiB", Series("quicedge", [loud["memory_most"]]),
                 [Series("after 1 s of it", [loud["memory_early"]])], at_most=1.05,
                 details={"quiet MiB": quiet["memory_most"]})


def forged_initials(lab: Lab) -> Iterator[Figure]:
    return under_flood(lab, "initial", "Flood of Initials")


def unfinished_flights(lab: Lab) -> Iterator[Figure]:
    return under_flood(lab, "incomplete", "Flood of half flights")
