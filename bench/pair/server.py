"""The machine under test."""
import argparse
import contextlib
import http.client
import json
import re
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .plan import BODY, FAMILIES, PATIENCE, Channel, Failure

FIXED = f'route = [{{ respond = {{ body = "{BODY}" }} }}]\n'
SERVICES = {
    "fixed": FIXED,
    "retry": FIXED + 'admission.retry = "always"',
    "passthrough": "route = [%s]\n" % ", ".join(
        f'{{ hosts = ["{each.name.lower()}.test"], pool = "{each.name}" }}' for each in FAMILIES)
    + "".join(f'pool.{each.name} = {{ protocol = "quic", servers = ["{each.backend}"] }}\n'
              for each in FAMILIES),
}


class Edge:
    def __init__(self, process: subprocess.Popen[bytes], log: Path, admin_port: int):
        self.process, self.log, self.admin_port = process, log, admin_port

    def get(self, path: str) -> str:
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.admin_port,
                                                           PATIENCE)) as admin:
            admin.request("GET", path)
            return admin.getresponse().read().decode()

    def metric(self, name: str) -> float:
        values = re.findall(rf"^quicedge_{name}(?:{{.*}})? (\S+)$", self.get("/metrics"), re.MULTILINE)
        return sum(map(float, values))

    def wait_for(self, what: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE
        while self.process.poll() is None and not condition():
            if time.monotonic() > deadline:
                raise Failure(f"waited {PATIENCE} s for {what}")
            time.sleep(0.1)
        if self.process.poll() is not None:
            raise Failure(f"quicedge has stopped:\n{self.log.read_text()[-2000:]}")

    def counters(self) -> dict[str, float]:
        # The generator has just opened its NIC, which takes the link down and up.
        self.wait_for("the link", lambda: self.metric("link_up") == 1)
        return {"busy": self.metric("worker_busy_seconds_total")}


@contextlib.contextmanager
def running_edge(options: argparse.Namespace, folder: Path, service: str,
                 workers: int) -> Iterator[Edge]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        admin_port = free.getsockname()[1]
    (folder / "edge.toml").write_text(f"""
        dataplane.driver = "{"pci" if options.pci else "af_packet"}"
        dataplane.device = {json.dumps(options.pci or options.interface)}
        dataplane.cores = {options.cores[:workers]}
        listener = [{", ".join(f'{{ address = "{each.edge}" }}' for each in FAMILIES)}]
        certificate = [{{ chain = "chain.pem", key = "key.pem" }}]
        admin.address = "127.0.0.1:{admin_port}"
        {SERVICES[service]}
        """)
    log = folder / "log"
    with log.open("w") as output, subprocess.Popen(
            [options.build / "quicedge", "run", "-c", folder / "edge.toml"], stderr=output) as process:
        try:
            edge = Edge(process, log, admin_port)
            edge.wait_for("quicedge to start", lambda: "Ready" in log.read_text())
            yield edge
        finally:
            process.send_signal(signal.SIGINT)


def connect(options: argparse.Namespace) -> Channel:
    family = socket.AF_INET6 if ":" in options.address else socket.AF_INET
    with socket.create_server((options.address, options.port), family=family) as listener:
        print(f"Waiting for the generator on {options.address}, port {options.port}", flush=True)
        return Channel(listener.accept()[0])


def run(options: argparse.Namespace, channel: Channel, folder: Path) -> str:
    """Returns the report."""
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
                    "-nodes", "-subj", "/CN=example.test", "-keyout", "key.pem", "-out", "chain.pem"],
                   cwd=folder, check=True, capture_output=True)
    channel.send(workers=len(options.cores))
    message = channel.receive()
    while "report" not in message:
        service, workers = message.get("service"), message.get("workers")
        if service not in list(SERVICES) or workers not in range(1, len(options.cores) + 1):
            raise Failure(f"the generator asks for something unknown: {message}")
        with running_edge(options, folder, str(service), int(message["workers"])) as edge:
            status = json.loads(edge.get("/status.json"))
            channel.send(release=status["release"], **status["dataplane"])
            while "counters" in (message := channel.receive()):
                channel.send(**edge.counters())
    return str(message["report"])
