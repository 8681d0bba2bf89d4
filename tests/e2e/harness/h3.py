"""Drives ../h3client, a scriptable client on quic-go."""
import base64
import collections
import functools
import itertools
import json
import os
import queue
import signal
import subprocess
import threading

from . import PATIENCE, PEERS, ROOT
from .clients import NAME
from .edge import endpoint

INTERNAL_ERROR, REQUEST_REJECTED, REQUEST_CANCELLED, MESSAGE_ERROR = 0x102, 0x10B, 0x10C, 0x10E


@functools.cache
def go_program(name, parent="tests/e2e"):
    """Built from Debian's sources of quic-go, with no network."""
    environment = {"GO111MODULE": "off", "GOPATH": "/usr/share/gocode", "CGO_ENABLED": "0",
                   "GOCACHE": str(PEERS / "go-cache"), "GOTOOLCHAIN": "local"}
    owner = PEERS.stat()  # under sudo, a cache of root's could not be removed with build/
    # With `user`, Python would call fork(), in which gRPC's handlers can deadlock.
    subprocess.run(["setpriv", f"--reuid={owner.st_uid}", f"--regid={owner.st_gid}", "--keep-groups",
                    "go", "build", "-o", PEERS / name, "."], check=True,
                   cwd=ROOT / parent / name, env={**os.environ, **environment})
    return PEERS / name


def encode(data):
    return base64.b64encode(data.encode("latin-1") if isinstance(data, str) else data).decode()


class _Connection:
    def __init__(self, client, server, *flags, name=NAME, address=None, timeout=PATIENCE):
        self.name, self.timeout = name, timeout
        self._ids = itertools.count()
        self._events = collections.defaultdict(queue.Queue)
        self._process = client.namespace.start(
            go_program("h3client"), "-address", endpoint(address or server.address, server.port),
            "-name", name, "-ca", client.authority.file, *flags,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        threading.Thread(target=self._sort_events, daemon=True).start()

    def _sort_events(self):
        for line in self._process.stdout:
            event = json.loads(line)
            self._events[event["id"]].put(event)
        for waiting in list(self._events.values()):
            waiting.put(None)

    def new_id(self):
        made = next(self._ids)
        self._events[made] = queue.Queue()
        return made

    def command(self, number, op, **details):
        self._process.stdin.write(json.dumps({"id": number, "op": op, **details}).encode() + b"\n")
        self._process.stdin.flush()

    def event(self, number, timeout=None):
        event = self._events[number].get(timeout=timeout or self.timeout)
        assert event, f"the client ended: {self._process.log}"
        return event

    def close(self):
        self._process.stdin.close()
        self._process.wait(PATIENCE)

    def kill(self):
        self._process.stop(signal.SIGKILL)


class Stream:
    """One request, frame by frame. What has come back so far is in the attributes."""

    def __init__(self, connection):
        self._connection, self._id = connection, connection.new_id()
        self.interim, self.status, self.fields, self.trailers = [], None, [], []
        self.body, self.complete, self.reset_code, self.refusal_code = b"", False, None, None

    def _send(self, op, **details):
        self._connection.command(self._id, op, **details)
        return self

    def send_fields(self, fields):
        return self._send("headers", fields=[list(map(encode, field)) for field in fields])

    def send(self, data):
        return self._send("data", data=encode(data))

    def send_raw(self, data, control=False):
        """Bytes as they are, on this stream or on the connection's control stream."""
        return self._send("control" if control else "raw", data=encode(data))

    def end(self):
        return self._send("end")

    def reset(self):
        return self._send("reset")

    def stop_sending(self):
        return self._send("stop")

    @property
    def headers(self):
        return dict(self.fields)

    def wait(self, condition=lambda: False):
        """Until the condition holds, or the response has ended one way or the other."""
        while not (condition() or self.complete or self.reset_code is not None):
            self._take(self._connection.event(self._id))
        return self

    def wait_for_refusal(self):
        """The code of the STOP_SENDING that a write has met."""
        while self.refusal_code is None:
            self._take(self._connection.event(self._id))
        return self.refusal_code

    def _take(self, event):
        match event["kind"]:
            case "data":
                self.body += base64.b64decode(event["data"])
            case "end":
                self.complete = True
            case "reset":
                self.reset_code = event["code"]
            case "refused":
                self.refusal_code = event["code"]
            case "headers":
                fields = [tuple(base64.b64decode(part).decode("latin-1") for part in field)
                          for field in event["fields"]]
                if self.status:
                    self.trailers = fields
                elif fields[0][1].startswith("1"):
                    self.interim.append(dict(fields))
                else:
                    self.status, self.fields = int(fields[0][1]), fields[1:]


class Frames(_Connection):
    """A connection whose requests may be as odd as the test likes."""

    def __init__(self, client, server, **options):
        super().__init__(client, server, "-frames", **options)

    def open(self, method="GET", path="/", *fields, **pseudo):
        """Sends the request headers. Keywords replace pseudo-headers, and None omits one."""
        pseudo = {"method": method, "scheme": "https", "authority": self.name, "path": path, **pseudo}
        head = [(f":{name}", value) for name, value in pseudo.items() if value is not None]
        return Stream(self).send_fields([*head, *fields])

    def get(self, path="/", *fields, **pseudo):
        return self.open(pseudo.pop("method", "GET"), path, *fields, **pseudo).end().wait()


class Requests(_Connection):
    """A connection for many requests or large ones; see requests.go."""

    def start(self, op, **details):
        """Returns a function that waits for the result."""
        number = self.new_id()
        self.command(number, op, **details)
        return lambda: self.event(number, timeout=10 * PATIENCE)

    def run(self, op, **details):
        return self.start(op, **details)()

    def load(self, count, path="/", parallel=64):
        return self.run("load", methods=["GET"], path=path, count=count, parallel=parallel)["outcomes"]

    def halt(self):
        self.command(0, "halt")


class Crowd(_Connection):
    """Many connections that misbehave, each network of theirs with one address; see crowd.go."""

    def __init__(self, client, server, count, *kinds, networks=1):
        sources = [f"198.18.{n}.1" for n in range(networks)]
        client.namespace.ip(*(f"address replace {source}/32 dev eth0" for source in sources))
        super().__init__(client, server, "-crowd", count, "-from", ",".join(sources),
                         "-kinds", ",".join(kinds))

    def wait(self):
        """Returns how many have connected."""
        return self.event(0, timeout=10 * PATIENCE)["count"]
