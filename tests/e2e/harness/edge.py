"""The real binary: its configuration file, its life, and its admin endpoint."""
import http.client
import itertools
import json
import re
import select
import signal
import socket
import subprocess
import uuid
from pathlib import Path

from . import PATIENCE, QUICEDGE, wait_until

_serial = itertools.count()


def quicedge(*arguments, **options):
    """Runs a command that needs no network."""
    options = {"capture_output": True, "text": True, "timeout": PATIENCE, **options}
    return subprocess.run([QUICEDGE, *map(str, arguments)], **options)


def _toml_value(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(_toml_pairs(value)) + " }"
    if isinstance(value, (list, tuple)):
        return "[" + ", ".join(map(_toml_value, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)


def _toml_pairs(table):
    return [f"{json.dumps(key)} = {_toml_value(value)}"
            for key, value in table.items() if value is not None]


def to_toml(sections):
    """A dict is a [section], a list of dicts is [[sections]], and None is left out."""
    lines = []
    for name, section in sections.items():
        if isinstance(section, dict):
            lines += [f"[{name}]", *_toml_pairs(section), ""]
        else:
            for table in section or []:
                lines += [f"[[{name}]]", *_toml_pairs(table), ""]
    return "\n".join(lines)


def endpoint(address, port):
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def with_mount(source, target):
    """A launcher under which `target` is `source`, for that process alone."""
    return ("unshare", "--mount", "sh", "-c", 'mount --bind "$0" "$1" && shift && exec "$@"',
            source, target)


def one_pool(*servers, **keys):
    """Sections that send every request to these servers."""
    return {"route": [{"pool": "web"}], "pool": {"web": {"servers": servers, **keys}}}


class Edge:
    """`quicedge run` in the namespace `host`.

    Keyword arguments are sections of the file, and replace these defaults; `dataplane` is merged
    into its default. `extra` is TOML text to append. A tap device is its own link, so with that
    driver the edge runs in the client's namespace, and the client gets routes through it.
    """

    def __init__(self, network, default_certificate, *, host=None, address=None, address6=None,
                 port=443, env=None, extra="", dataplane=None, control=False, tcp=False, **sections):
        serial = next(_serial)
        self.network, self.port, self.env, self.extra = network, port, env or {}, extra
        self.address, self.address6 = address or network.EDGE, address6 or network.EDGE6
        self.is_tap = (dataplane or {}).get("driver") == "tap"
        self.host = host or (network.client if self.is_tap else network.host)
        self.admin_port = 9464 + serial
        self.file = network.folder / f"edge-{serial}.toml"
        self.control = network.folder / f"control-{serial}"
        self.process, self.old = None, []
        if control:
            sections["process"] = {"control_socket": self.control, **sections.get("process", {})}
        self.sections = {
            "dataplane": {"driver": "af_packet", "device": f"tap{serial}" if self.is_tap else "eth0",
                          **(dataplane or {})},
            "listener": [{"address": endpoint(a, port), "tcp": tcp or None}
                         for a in (self.address, self.address6)],
            "certificate": [default_certificate.table],
            "route": [{"respond": {"status": 200, "body": "ok"}}],
            "admin": {"address": f"127.0.0.1:{self.admin_port}"},
        }
        self.configure(**sections)

    def configure(self, **sections):
        self.sections.update(sections)
        self.file.write_text(to_toml(self.sections) + self.extra)

    def start(self, *launcher, **options):
        """Returns when the edge tells its service manager, which we play, that it is ready."""
        name = f"quicedge-{uuid.uuid4()}"
        self._notices = self.host.socket(socket.AF_UNIX)
        self._notices.bind("\0" + name)
        self.environment = {"NOTIFY_SOCKET": "@" + name, **self.env}
        self.process = self.host.start(*launcher, QUICEDGE, "run", "-c", self.file,
                                       env=self.environment, **options)
        self.wait_for_notice("READY=1")
        if self.is_tap:
            device = self.sections["dataplane"]["device"]
            self.host.ip(f"link set {device} up",
                         f"route replace {self.address} dev {device} src {self.network.CLIENT}",
                         f"route replace {self.address6} dev {device} src {self.network.CLIENT6}")
        return self

    def upgrade(self, **sections):
        """Replaces these sections, and returns when a new process has taken over."""
        self.configure(**sections)
        self.old.append(self.process)
        self.process = self.host.start(QUICEDGE, "run", "--upgrade", "-c", self.file,
                                       env=self.environment)
        self.wait_for_notice(f"MAINPID={self.process.pid}")
        self.wait_for_notice("READY=1")

    def command(self, *arguments):
        """Runs a command of quicedge's on this edge's file."""
        return self.host.run(QUICEDGE, *arguments, "-c", self.file, check=False)

    def connect_to_control(self):
        channel = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        channel.connect(str(self.control))
        channel.settimeout(PATIENCE)
        return channel

    def wait_for_notice(self, wanted):
        """Returns the lines of the next sd_notify message that has the line `wanted`."""
        def next_notice():
            while select.select([self._notices], [], [], 0)[0]:
                lines = self._notices.recv(65536).decode().splitlines()
                if wanted in lines:
                    return lines
            assert self.process.poll() is None, f"exit status {self.process.returncode}\n{self.log}"
        return wait_until(next_notice, wanted)

    def reload(self, **sections):
        """Replaces these sections, if any, and sends SIGHUP. Says whether the edge took the file."""
        if sections:
            self.configure(**sections)
        self.process.send_signal(signal.SIGHUP)
        self.wait_for_notice("RELOADING=1")
        return not any("Reload failed" in line for line in self.wait_for_notice("READY=1"))

    def stop(self):
        """Stops without draining, and returns the exit status."""
        self._notices.close()
        return self.process.stop(signal.SIGINT)

    @property
    def log(self):
        return self.process.log

    def admin(self, path, method="GET"):
        """Returns the response, with its body as `text`."""
        connection = http.client.HTTPConnection("127.0.0.1", self.admin_port, timeout=PATIENCE)
        try:
            with self.host.entered():
                connection.connect()
            connection.request(method, path)
            response = connection.getresponse()
            response.text = response.read().decode()
            return response
        finally:
            connection.close()

    def status(self):
        return json.loads(self.admin("/status.json").text)

    def metrics(self):
        """A list of (name without "quicedge_", labels, value)."""
        samples = re.findall(r"^quicedge_(\w+)(?:\{(.*)\})? (\S+)$", self.admin("/metrics").text,
                             re.MULTILINE)
        return [(name, dict(re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', labels)), float(value))
                for name, labels, value in samples]

    def metric(self, name, /, **labels):
        """The sum of the samples that have these labels. A name that does not exist is a failure."""
        samples = [sample for sample in self.metrics() if sample[0] == name]
        assert samples, f"there is no metric quicedge_{name}"
        return sum(value for _, has, value in samples
                   if all(has.get(key) == str(wanted) for key, wanted in labels.items()))

    def wait_for_metric(self, name, at_least=1, /, **labels):
        wait_until(lambda: self.metric(name, **labels) >= at_least, f"{name} {labels} >= {at_least}")

    def process_status(self, field):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return re.search(rf"^{field}:\s*(.*)$", status, re.MULTILINE)[1]

    @property
    def resident_bytes(self):
        return int(self.process_status("VmRSS").split()[0]) * 1024

    @property
    def peak_resident_bytes(self):
        return int(self.process_status("VmHWM").split()[0]) * 1024

    @property
    def descriptors(self):
        return len(list(Path(f"/proc/{self.process.pid}/fd").iterdir()))
