"""Two namespaces on one veth pair, with no route out, and the load generator in one of them."""
import contextlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tests.e2e.harness import BUILD
from tests.e2e.harness.network import Namespace, Process
from tests.e2e.harness.pki import Authority

NAME = "example.test"
CLIENT, HOST, EDGE = "198.18.0.1", "198.18.0.2", "198.18.0.10"
SECOND_EDGE = "198.18.0.11"
HOST_MAC = "02:00:00:00:00:02"
# Not the interface's own, so that the kernel drops replies at once, and at no cost to the server.
GENERATOR, GENERATOR_MAC = "198.18.0.3", "02:00:00:00:00:03"
# On the link, and held by no kernel: the generator reads what is sent to them.
FORGED, SOURCES = "198.18.64.0/18", "198.18.128.0/17"
BACKEND = "198.18.255.254:443"

Result = dict[str, float]


class Failure(Exception):
    """A run that cannot give a fair figure."""


@dataclass
class Options:
    seconds: float
    rounds: int
    driver: str
    quicedge: Path
    nginx: Path | None
    same_tls_nginx: Path | None
    haproxy: Path | None
    alone: bool
    perf: Path | None
    cores: list[int]
    flood_rate: int | None


@dataclass
class Target:
    address: str
    mac: str = HOST_MAC
    memif: Path | None = None


class Lab:
    def __init__(self, folder: Path, options: Options, client: Namespace, host: Namespace):
        self.folder, self.options, self.client, self.host = folder, options, client, host
        self.load_core, self.server_core = options.cores
        self.certificate = Authority(folder).issue(NAME)
        # Left to itself, veth carries a batch of datagrams (UDP GSO) as one frame, as no wire does.
        client.ip(f"link add eth0 type veth peer name eth0 address {HOST_MAC} netns {host.name}",
                  f"address add {CLIENT}/15 dev eth0", "link set eth0 gso_max_segs 1 up")
        host.ip(f"address add {HOST}/15 dev eth0", "link set eth0 gso_max_segs 1 up",
                f"neighbour add {GENERATOR} lladdr {GENERATOR_MAC} dev eth0",
                *(f"route add {prefix} via {GENERATOR}" for prefix in (FORGED, SOURCES)))

    def write(self, name: str, content: str | bytes) -> Path:
        path = self.folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def start_load(self, target: Target, *arguments: object, seconds: float | None = None,
                   sources: str = SOURCES, **options: Any) -> Process:
        port = ["--memif", target.memif] if target.memif else ["--interface", "eth0"]
        return self.client.start(
            BUILD / "bench/load/load", *port, "--target", f"{target.address}:443",
            "--target-mac", target.mac, "--source-mac", GENERATOR_MAC, "--name", NAME,
            "--sources", sources, "--seconds", seconds or self.options.seconds, *arguments, **options)

    def load(self, target: Target, *arguments: object, seconds: float | None = None) -> Result:
        return result_of(self.start_load(target, *arguments, seconds=seconds))


def favour(process: Process) -> None:
    """Keeps the machine's own tasks off its core, as far as a priority can.

    Not real-time: were that class to fill the core, the kernel would stop it for 50 ms a second.
    """
    for task in os.listdir(f"/proc/{process.pid}/task"):
        with contextlib.suppress(ProcessLookupError):
            os.setpriority(os.PRIO_PROCESS, int(task), -20)
    if (session := Path(f"/proc/{process.pid}/autogroup")).exists():  # cores go to sessions first
        session.write_text("-20")


def result_of(load: Process) -> Result:
    if load.wait() != 0:
        raise Failure(f"the load generator failed:\n{load.log}")
    result: Result = json.loads(load.log.splitlines()[-1])
    return result


def flawless(result: Result, server: str = "the server") -> Result:
    """For requests: a server that fails some would seem cheap."""
    if result["wrong"] or result["finished"] < result["started"] or not result["right"]:
        raise Failure(f"not every request to {server} succeeded: {result}")
    return result


@contextlib.contextmanager
def open_lab(folder: Path, options: Options) -> Iterator[Lab]:
    os.sched_setaffinity(0, options.cores[:1])  # for all that we start, but the server
    with contextlib.closing(Namespace(folder)) as client, contextlib.closing(Namespace(folder)) as host:
        yield Lab(folder, options, client, host)
