"""Clients that go on making requests, and check every byte."""
import queue
import random
import threading
import time
from dataclasses import dataclass

from tests.e2e.harness.clients import NAME
from tests.e2e.harness.h3 import Frames

from .site import CADDY, NGTCP2


class Failed(Exception):
    """A request that ended in an error, which its client could see."""


class Wrong(Exception):
    """A client or a backend was given bytes that nobody sent."""


@dataclass
class Outcome:
    start: float
    end: float
    size: int
    failure: str | None


def check_body(got, expected, reported_complete):
    if got != expected and (reported_complete or not expected.startswith(got)):
        raise Wrong(f"{len(got)} bytes are not {'' if reported_complete else 'the start of '}the "
                    f"{len(expected)} that were sent")
    if not reported_complete:
        raise Failed(f"truncated after {len(got)} of {len(expected)} bytes")


class User(threading.Thread):
    """Makes one request after another to `host`, with about `pause` seconds between them."""

    def __init__(self, site, title, host, pause):
        super().__init__(name=title, daemon=True)
        self.site, self.host, self.pause = site, host, pause
        self.random, self.done = random.Random(title), threading.Event()
        self.outcomes, self.error = [], None

    def run(self):
        try:
            while not self.done.wait(self.random.uniform(0, 2 * self.pause)):
                start, size, failure = time.monotonic(), 0, None
                try:
                    size = self.request()
                except Failed as error:
                    failure = str(error)
                self.outcomes.append(Outcome(start, time.monotonic(), size, failure))
            self.leave()
        except Exception as error:
            self.error = error

    def request(self):
        """Returns the count of bytes checked."""
        path, content = self.random.choice(list(self.site.files.items()))
        if self.host == NGTCP2 or self.random.random() < 0.7:
            ways = ["", "", "/chunked", "/slow"] if self.host == NAME else [""]
            status, body, complete = self.get(self.random.choice(ways) + path)
            if status != 200:
                raise Failed(f"status {status}")
            check_body(body, content, complete)
            return len(content)

        content = self.random.randbytes(min(len(content), 400_000))
        # nginx keeps a file only if it considers it complete, whatever the client is told.
        stored = self.site.root / f"uploads/{self.random.getrandbits(64):x}"
        status = self.put(f"/uploads/{stored.name}", content)
        if stored.exists():
            check_body(stored.read_bytes(), content, True)
            stored.unlink()
        elif status == 201:
            raise Wrong("an upload was confirmed, and never arrived")
        if status != 201:
            raise Failed(f"status {status} for an upload")
        return len(content)

    def leave(self):
        pass


class Ngtcp2User(User):
    """A new connection for each request, each of its own kind."""

    def _fetch(self, *arguments):
        folder, choose = self.site.network.folder, self.random.choice
        flags = choose([["--version=v1"], ["--version=v2"], ["--available-versions=v2,v1"],
                        ["--version=0x1a2a3a4a", "--preferred-versions=v2,v1"]])
        flags = flags + choose([[], ["--tx-loss=0.02", "--rx-loss=0.02"], ["--key-update=10ms"],
                                ["--change-local-addr=20ms", "--delay-stream=200ms"]])
        if choose([True, False]):  # resumption and 0-RTT
            flags = [f"--session-file={folder}/{self.name}.ticket",
                     f"--tp-file={folder}/{self.name}.parameters"]
        if self.host != NAME:  # the rest would test the server behind us
            flags = []
        edge = self.site.edge
        fetch = self.site.client.get(edge, *arguments, *flags, name=self.host,
                                     address=choose([edge.address, edge.address6]))
        self.last = f"{arguments} {flags}, in {fetch.process.log_file}"
        return fetch

    def request(self):
        try:
            size = super().request()
        except Failed as error:
            raise Failed(f"{error}: {self.last}")
        self.fetch.discard()
        return size

    def get(self, path):
        fetch = self.fetch = self._fetch(path)
        complete = "HTTP stream 0 closed with error code 256" in fetch.log
        return fetch.status, fetch.body if fetch.status else b"", complete

    def put(self, path, content):
        file = self.site.network.folder / f"{self.name}.upload"
        file.write_bytes(content)
        self.fetch = self._fetch(path, "--http-method=PUT", f"--data={file}")
        return self.fetch.status


class QuicGoUser(User):
    """Keeps its connection for as long as that works."""

    connection = None

    def _exchange(self, method, path, content=b""):
        self.connection = self.connection or Frames(self.site.client, self.site.edge, name=self.host,
                                                    timeout=10)
        # Caddy 2.6 takes a body of unknown length for an empty one.
        sized = self.host == CADDY or self.random.random() < 0.5
        try:
            stream = self.connection.open(method, path, *[("content-length", str(len(content)))] * sized)
            for at in range(0, len(content), 30_000):
                stream.send(content[at:at + 30_000])
            return stream.end().wait()
        except (queue.Empty, AssertionError, BrokenPipeError) as error:
            self.connection.kill()
            self.connection = None
            raise Failed(f"{method} {path}: the connection is lost: {error!r}")

    def get(self, path):
        stream = self._exchange("GET", path)
        return stream.status, stream.body, stream.complete

    def put(self, path, content):
        return self._exchange("PUT", path, content).status

    def leave(self):
        if self.connection:
            self.connection.close()


def users(site):
    return [Ngtcp2User(site, "ngtcp2, terminated", NAME, 0.6),
            QuicGoUser(site, "quic-go 1, terminated", NAME, 0.15),
            QuicGoUser(site, "quic-go 2, terminated", NAME, 0.15),
            Ngtcp2User(site, "ngtcp2, passed to ngtcp2", NGTCP2, 1.5),
            QuicGoUser(site, "quic-go, passed to Caddy", CADDY, 0.5)]
