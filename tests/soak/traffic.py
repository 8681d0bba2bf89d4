"""Clients that go on making requests, and check every byte."""
import contextlib
import queue
import random
import threading
import time
from dataclasses import dataclass

from tests.e2e.harness.clients import NAME
from tests.e2e.harness.http3 import Http3Client, close_capsule
from tests.e2e.harness.tcp import FRAMES

from .site import CADDY, ECHO, HTTP2, HTTP3, NGTCP2, TUNNEL


class Failed(Exception):
    """A request that ended in an error, which its client could see."""

    def __init__(self, reason, answered=True):
        super().__init__(reason)
        self.answered = answered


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
                    size = self.request_across_upgrades()
                except Failed as error:
                    failure = str(error)
                self.outcomes.append(Outcome(start, time.monotonic(), size, failure))
            self.leave()
        except Exception as error:
            self.error = error

    def request_across_upgrades(self):
        """These clients do not repeat a request that GOAWAY has turned away, as a browser would."""
        steps = self.site.upgrade_steps
        try:
            return self.request()
        except Failed as error:
            if error.answered or (steps == self.site.upgrade_steps and steps % 2 == 0):
                raise
        return self.request()

    def request(self):
        """Returns the count of bytes checked."""
        path, content = self.random.choice(list(self.site.files.items()))
        if self.host == NGTCP2 or self.random.random() < 0.7:
            ways = ["", "", "/chunked", "/slow"] if self.host not in (NGTCP2, CADDY) else [""]
            status, body, complete = self.get(self.random.choice(ways) + path)
            if status != 200:
                raise Failed(f"status {status}", answered=status is not None)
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
            raise Failed(f"status {status} for an upload", answered=status is not None)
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
            flags = [f"--session-file={folder}/{self.ident}.ticket",
                     f"--tp-file={folder}/{self.ident}.parameters"]
        if self.host == NGTCP2:  # the rest would test the server behind us
            flags = []
        edge = self.site.edge
        fetch = self.site.client.get(edge, *arguments, *flags, name=self.host,
                                     address=choose([edge.address, edge.address6]))
        self.last = f"{arguments} {flags}, in {fetch.process.log_file}"
        # gtlsclient quits if it may not update its key, as when the edge has just updated its own.
        if "initiate_key_update: ERR_INVALID_STATE" in fetch.log and " k=1" in fetch.log:
            fetch.discard()
            return self._fetch(*arguments)
        return fetch

    def request(self):
        try:
            size = super().request()
        except Failed as error:
            raise Failed(f"{error}: {self.last}", error.answered)
        self.fetch.discard()
        return size

    def get(self, path):
        fetch = self.fetch = self._fetch(path)
        complete = "HTTP stream 0 closed with error code 256" in fetch.log
        return fetch.status, fetch.body if fetch.status else b"", complete

    def put(self, path, content):
        file = self.site.network.folder / f"{self.ident}.upload"
        file.write_bytes(content)
        self.fetch = self._fetch(path, "--http-method=PUT", f"--data={file}")
        return self.fetch.status


class KeepAliveUser(User):
    """Keeps its connection for as long as that works. It reads no GOAWAY, so it is told of upgrades."""

    connection = None

    def __init__(self, site, title, host, pause, version="3"):
        super().__init__(site, title, host, pause)
        self.version = version

    def _exchange(self, *request):
        if self.connection and self.born != self.site.upgrade_steps:
            self.leave()
        stream = self._attempt(*request)
        if stream.status is None:
            self.leave()
        return stream

    def _attempt(self, method, path, content=b""):
        # Caddy 2.6 takes a body of unknown length for an empty one.
        sized = self.host == CADDY or self.random.random() < 0.5
        try:
            if not self.connection:
                self.born = self.site.upgrade_steps
                options = {"timeout": 10} if self.version == "3" else {}
                self.connection = FRAMES[self.version](self.site.client, self.site.edge, name=self.host,
                                                       **options)
            stream = self.connection.open(method, path, *[("content-length", str(len(content)))] * sized)
            for at in range(0, len(content), 30_000):
                stream.send(content[at:at + 30_000])
            return stream.end().wait()
        except (queue.Empty, AssertionError, OSError) as error:
            if self.version == "3":
                self.connection.kill()
                self.connection = None
            self.leave()
            raise Failed(f"{method} {path}: the connection is lost: {error!r}", answered=False)

    def get(self, path):
        stream = self._exchange("GET", path)
        return stream.status, stream.body, stream.complete

    def put(self, path, content):
        return self._exchange("PUT", path, content).status

    def leave(self):
        if self.connection:
            self.connection.close()
        self.connection = None


class WebTransportUser(User):
    """A new session each time, which it closes or just leaves with streams open."""

    def request(self):
        content = self.random.randbytes(self.random.choice([1, 1200, 70_000]))
        try:
            with contextlib.closing(Http3Client(self.site.network.client, self.site.edge)) as made:
                client = made.connection
                session = client.ask_for_session(authority=self.host)
                stream = client.open(session, content, end=True)
                client.open(session, content)
                client.send_datagram(session, content[:1000])
                client.wait(lambda: stream.ended or stream.reset)
                if self.random.random() < 0.5:
                    client.send(session, close_capsule(1, "done"), end=True)
                client.close()
        except AssertionError as error:
            raise Failed(f"the session is lost: {error!r}", answered=False)
        if not session.headers:
            raise Failed("the session was not accepted", answered=False)
        check_body(stream.body, content, stream.ended)
        return len(content)


def users(site):
    return [Ngtcp2User(site, "ngtcp2 to HTTP/1.1", NAME, 0.6),
            Ngtcp2User(site, "ngtcp2 to HTTP/3", HTTP3, 1),
            KeepAliveUser(site, "quic-go to HTTP/1.1", NAME, 0.15),
            KeepAliveUser(site, "quic-go to HTTP/2", HTTP2, 0.15),
            KeepAliveUser(site, "quic-go to HTTP/3", HTTP3, 0.15),
            KeepAliveUser(site, "HTTP/2 to HTTP/1.1", NAME, 0.3, "2"),
            KeepAliveUser(site, "HTTP/2 to HTTP/3", HTTP3, 0.3, "2"),
            KeepAliveUser(site, "HTTP/1.1 to HTTP/2", HTTP2, 0.3, "1.1"),
            WebTransportUser(site, "aioquic, WebTransport", ECHO, 1),
            Ngtcp2User(site, "ngtcp2, passed to ngtcp2", NGTCP2, 1.5),
            KeepAliveUser(site, "quic-go, passed to Caddy", CADDY, 0.5),
            KeepAliveUser(site, "quic-go, through GUE", TUNNEL, 0.5)]
