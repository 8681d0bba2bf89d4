"""What each release offered, in a folder named after its commit, and how to observe a build.

record.py and ../test_compatibility.py both observe through this module, so they see the same things.
"""
import json
import re
import shlex
import shutil
import subprocess
import sysconfig
from pathlib import Path

from harness import PATIENCE, QUICEDGE, ROOT, quic, wait_until
from harness.clients import NAME

FOLDER = Path(__file__).parent
CAPTURES = ROOT / "tests/e2e/captures"
BACKEND_PORT = 8080

# The values of these JSON fields are names that programs compare, not messages.
ENUMERATIONS = {"state", "decision", "outcome"}


def recorded():
    return sorted(path for path in FOLDER.iterdir() if path.is_dir() and path.name != "__pycache__")


def fake_clock(start):
    """An edge's environment. The wall clock runs on from a time that starts with "@", or else stands."""
    library = f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}/faketime/libfaketimeMT.so.1"
    return {"LD_PRELOAD": library, "FAKETIME": start, "TZ": "UTC", "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "FAKETIME_FORCE_MONOTONIC_FIX": "0"}


def add_named_files(folder, release, authority, certificate):
    """Adds the files that the release's configurations refer to."""
    for name, source in {"chain.pem": certificate.chain, "key.pem": certificate.key,
                         "staff-ca.pem": authority.file, "edge.secret": release / "edge.secret",
                         "quic-lb.key": release / "quic-lb.key"}.items():
        shutil.copy(source, folder / name)


def variants(text):
    """Yields (what differs, configuration): the text, then once for each value after "# also"."""
    yield "as written", text
    for line in re.finditer(r"^(\w+) = .*  # also (.*)$", text, re.MULTILINE):
        for value in json.loads(f"[{line[2]}]"):
            setting = f"{line[1]} = {json.dumps(value, ensure_ascii=False)}"
            yield setting, text[:line.start()] + setting + text[line.end():]


def script_help(script, flag="--help"):
    return subprocess.run([script, flag], capture_output=True, text=True, timeout=PATIENCE,
                          check=True).stdout


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text))


def fields_of(value, path=""):
    """Every path in a JSON value, such as ".drops[].reason", both bare and with its type."""
    kinds = {dict: "object", list: "array", str: "string", bool: "boolean", int: "number",
             float: "number"}
    found = {path} if value is None else {path, f"{path}: {kinds[type(value)]}"}
    if isinstance(value, dict):
        found.update(*(fields_of(item, f"{path}.{key}") for key, item in value.items()))
    elif isinstance(value, list):
        found.update(*(fields_of(item, f"{path}[]") for item in value))
    elif path.rpartition(".")[2] in ENUMERATIONS:
        found.add(f"{path} = {value}")
    return found - {""}


class Deployment:
    """An edge with each kind of route, which has seen enough traffic to fill every list it reports."""

    def __init__(self, network, client, start_edge, backend):
        self.client, self.folder = client, network.folder
        self.access_log = self.folder / "access.log"
        network.add_host("192.0.2.21")
        self.edge = edge = start_edge(
            admin={"address": "127.0.0.1:9464"}, access_log={"path": self.access_log},
            route=[{"pool": "web"}, {"path_prefix": "/down", "pool": "down"},
                   {"hosts": ["passed.test"], "pool": "passed"}],
            pool={"web": {"servers": [backend.endpoint]}, "down": {"servers": ["127.0.0.1:1"]},
                  "passed": {"protocol": "quic", "servers": ["192.0.2.21:443"]}})
        edge.admin_port = 9464  # the default of `quicedge status`
        assert sorted(client.get(edge, "/", "/down").statuses) == [200, 502]
        quic.Caller(network.client, edge).send(quic.long_header(0x1A2A3A4A, b"too short", b""))
        edge.wait_for_metric("dropped_packets_total")
        wait_until(lambda: self.access_log.read_text().count("\n") == 2, "the access log")

        (self.folder / "invalid.toml").write_text("[versions]\nprefer = 7\n")
        (self.folder / "v1.toml").write_text('[versions]\nacceptable = ["v1"]\n')
        (self.folder / "no-device.toml").write_text(edge.file.read_text().replace("eth0", "absent0"))
        shutil.copy(edge.file, self.folder / "edge.toml")
        shutil.copy(client.authority.file, self.folder / "ca.pem")
        shutil.copy(CAPTURES / "gtlsclient-negotiation.pcap", self.folder / "capture.pcap")

    def run(self, line):
        """Runs `quicedge LINE` among the files above, with the capture as its standard input."""
        namespace = self.client.namespace if line.startswith("probe") else self.edge.host
        with open(self.folder / "capture.pcap", "rb") as capture:
            return namespace.run(QUICEDGE, *shlex.split(line), check=False, cwd=self.folder,
                                 stdin=capture)

    def route(self, request):
        """The status and media type of the answer to a request such as "GET /ready"."""
        method, path = request.split()
        response = self.edge.admin(path, method)
        return f"{response.status} {response.headers.get_content_type()}"

    def metrics(self):
        """Returns {name: type} and [(name, labels)]."""
        types = re.findall(r"^# TYPE (\w+) (\w+)$", self.edge.admin("/metrics").text, re.MULTILINE)
        return dict(types), [(f"quicedge_{name}", labels) for name, labels, _ in self.edge.metrics()]

    def json_fields(self):
        probe = f"probe --json --timeout {PATIENCE}s --ca ca.pem --name {NAME} {self.edge.address}:443"
        outputs = {"/status.json": self.edge.admin("/status.json").text,
                   "status --json": self.run("status --json").stdout,
                   "inspect --json": self.run("inspect --json capture.pcap").stdout,
                   "probe --json": self.run(probe).stdout + self.run(f"{probe} --alpn absent").stdout,
                   "access log": self.access_log.read_text()}
        return {source: set().union(*(fields_of(json.loads(line)) for line in text.splitlines()))
                for source, text in outputs.items()}
