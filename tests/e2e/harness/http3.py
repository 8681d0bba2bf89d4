"""HTTP/3 and WebTransport on aioquic, as a backend or a client, stream by stream."""
import collections
import contextlib
import queue
import select
import ssl
import sys
import threading
import time
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric import types

from . import PATIENCE, PEERS
from .clients import NAME
from .quic import varint

sys.path.append(str(PEERS / "aioquic/usr/lib/python3/dist-packages"))
for alias in ("CertificateIssuerPublicKeyTypes", "PrivateKeyTypes"):  # which Debian 12's lacks
    setattr(types, alias, getattr(types, alias, object))

from aioquic.buffer import Buffer  # noqa: E402
from aioquic.h3 import events as h3  # noqa: E402
from aioquic.h3.connection import H3Connection  # noqa: E402
from aioquic.quic import events  # noqa: E402
from aioquic.quic.configuration import QuicConfiguration  # noqa: E402
from aioquic.quic.connection import QuicConnection  # noqa: E402
from aioquic.quic.packet import pull_quic_header  # noqa: E402

SESSION_GONE, BUFFERED_STREAM_REJECTED = 0x170D7B68, 0x3994BD84


def frame(kind, payload):
    """Of HTTP/3, or a capsule."""
    return varint(kind) + varint(len(payload)) + payload


def close_capsule(code, reason):
    return frame(0x2843, code.to_bytes(4, "big") + reason.encode())


def application_error(code):
    """A WebTransport stream's error code, as HTTP/3 carries it."""
    return 0x52E4A40FA8DB + code + code // 0x1E


@dataclass
class Stream:
    """What has arrived on one stream."""

    id: int
    session: int | None = None
    headers: dict = field(default_factory=dict)
    trailers: dict = field(default_factory=dict)
    body: bytearray = field(default_factory=bytearray)
    ended: bool = False
    reset: int | None = None
    stopped: int | None = None
    close_asked: bool = False


class Connection:
    """Its methods are for the test's thread, or for the `on_event` of its Endpoint."""

    def __init__(self, endpoint, quic):
        self.endpoint, self.quic, self.h3 = endpoint, quic, None
        self.streams, self.datagrams, self.closed = {}, [], None
        self._new, self._own = collections.deque(), set()

    @contextlib.contextmanager
    def acting(self):
        """What is done within leaves together."""
        with self.endpoint.moved:
            self.endpoint.depth += 1
            yield self
            self.endpoint.depth -= 1
            self.endpoint.transmit()

    def wait(self, condition):
        with self.endpoint.moved:
            assert (value := self.endpoint.moved.wait_for(condition, PATIENCE)), self.closed
            return value

    def next_stream(self):
        """The next request or WebTransport stream of the peer's."""
        return self.wait(lambda: self._new).popleft()

    def send_headers(self, stream, headers, end=False):
        with self.acting():
            self.h3.send_headers(stream.id, [(k.encode(), v.encode()) for k, v in headers.items()], end)

    def send(self, stream, data, end=False):
        with self.acting():
            send = self.h3.send_data if stream.session is None else self.quic.send_stream_data
            send(stream.id, bytes(data), end)

    def answer(self, stream, body=b"ok", end=True, status=200):
        self.send_headers(stream, {":status": str(status)})
        self.send(stream, body, end)

    def reset(self, stream, code):
        with self.acting():
            self.quic.reset_stream(stream.id, code)

    def stop(self, stream, code):
        with self.acting():
            self.quic.stop_stream(stream.id, code)

    def send_control(self, data):
        with self.acting():
            self.quic.send_stream_data(self.h3._local_control_stream_id, data)

    def send_datagram(self, session, data):
        with self.acting():
            self.h3.send_datagram(session.id, data)

    def request(self, path, method="GET", end=True, headers=None, **pseudo):
        with self.acting():
            stream = self._stream(self.quic.get_next_available_stream_id())
            pseudo = {"method": method, "scheme": "https", "authority": NAME, "path": path, **pseudo}
            head = {f":{name}": value for name, value in pseudo.items()}
            self.send_headers(stream, head | (headers or {}), end)
            return stream

    def ask_for_session(self, path="/", **pseudo):
        return self.request(path, "CONNECT", end=False, protocol="webtransport", **pseudo)

    def open(self, session, data=b"", end=False, one_way=False):
        with self.acting():
            stream = self._stream(self.h3.create_webtransport_stream(session.id, one_way))
            stream.session = session.id
            self._own.add(stream.id)
            self.send(stream, data, end)
            return stream

    def stall(self):
        """Gives no more flow control credit, until resume()."""
        self.quic._write_stream_limits = self.quic._write_connection_limits = lambda **_: None

    def resume(self):
        with self.acting():
            del self.quic._write_stream_limits, self.quic._write_connection_limits

    def sent(self, stream):
        """How much the peer's flow control has let through."""
        return self.quic._streams[stream.id].sender.highest_offset

    def close(self):
        with self.acting():
            self.quic.close(0x100)

    def _stream(self, number):
        return self.streams.setdefault(number, Stream(number))

    def take(self, event):
        match event:
            case events.ProtocolNegotiated():
                self.h3 = H3Connection(self.quic, enable_webtransport=self.endpoint.webtransport)
            case events.ConnectionTerminated():
                self.closed = event
            case events.StreamReset():
                self._stream(event.stream_id).reset = event.error_code
                self.endpoint.on_event(self, self.streams[event.stream_id], event)
            case events.StopSendingReceived():
                self._stream(event.stream_id).stopped = event.error_code
            # aioquic would look for frames in the answer on a WebTransport stream that it has opened.
            case events.StreamDataReceived() if event.stream_id in self._own:
                session = self.streams[event.stream_id].session
                self._take_http(h3.WebTransportStreamDataReceived(
                    event.data, event.stream_id, event.end_stream, session))
            case _ if self.h3:
                for http_event in self.h3.handle_event(event):
                    self._take_http(http_event)

    def _take_http(self, event):
        if isinstance(event, h3.DatagramReceived):
            self.datagrams.append(event.data)
            return self.endpoint.on_event(self, self.streams.get(event.stream_id), event)
        stream = self._stream(event.stream_id)
        if stream.ended:  # aioquic reports the end again if that is retransmitted
            return
        is_theirs = bool(stream.id & 1) == self.quic.configuration.is_client
        if is_theirs and not stream.headers and stream.session is None:
            self._new.append(stream)
        if isinstance(event, h3.HeadersReceived):
            (stream.trailers if stream.headers else stream.headers).update(
                (name.decode(), value.decode()) for name, value in event.headers)
        else:
            stream.body += event.data
            stream.session = getattr(event, "session_id", None)
        stream.ended = event.stream_ended
        self.endpoint.on_event(self, stream, event)


class Endpoint:
    """A UDP socket and its connections, served by a thread of the test."""

    def __init__(self, namespace, is_client, webtransport=True, **options):
        self.socket, self.webtransport = namespace.socket(), webtransport
        self.configuration = QuicConfiguration(
            is_client=is_client, alpn_protocols=["h3"], verify_mode=ssl.CERT_NONE, server_name=NAME,
            **{"max_datagram_frame_size": 65536, **options})
        self.connections, self.moved, self.depth = [], threading.Condition(), 0
        self._running, self._thread = True, threading.Thread(target=self._run, daemon=True)

    def on_event(self, connection, stream, event):
        pass

    def transmit(self):
        for connection in self.connections if self.depth == 0 else []:
            for datagram, address in connection.quic.datagrams_to_send(time.monotonic()):
                self.socket.sendto(datagram, address)

    def close(self):
        self._running = False
        self._thread.join()
        self.socket.close()

    def _run(self):
        while self._running:
            ready = select.select([self.socket], [], [], 0.005)[0]
            with self.moved:
                self.depth += 1
                if ready:
                    datagram, address = self.socket.recvfrom(65536)
                    quic = self.find(datagram, address).quic
                    quic.receive_datagram(datagram, address, time.monotonic())
                for connection in self.connections:
                    if (connection.quic.get_timer() or float("inf")) <= time.monotonic():
                        connection.quic.handle_timer(time.monotonic())
                    while event := connection.quic.next_event():
                        connection.take(event)
                self.connections = [each for each in self.connections if not each.closed]
                self.depth -= 1
                self.transmit()
                self.moved.notify_all()


class Http3Client(Endpoint):
    def __init__(self, namespace, server, **options):
        super().__init__(namespace, is_client=True, **options)
        self.connection = Connection(self, QuicConnection(configuration=self.configuration))
        self.connection.quic.connect((server.address, server.port), time.monotonic())
        self.connections.append(self.connection)
        self._thread.start()
        self.connection.wait(lambda: self.connection.h3 and self.connection.h3.received_settings)

    def find(self, _datagram, _address):
        return self.connection


class Http3Origin(Endpoint):
    """A backend on the namespace's loopback, whose every move the test chooses."""

    def __init__(self, namespace, certificate, authority, **options):
        super().__init__(namespace, is_client=False, **options)
        self.configuration.load_cert_chain(certificate.chain, certificate.key)
        self.socket.bind(("127.0.0.1", 0))
        self.endpoint = f"127.0.0.1:{self.socket.getsockname()[1]}"
        self.pool = {"protocol": "http3", "servers": [self.endpoint], "tls_ca": authority.file,
                     "tls_server_name": NAME}
        self._by_address, self._accepted = {}, queue.Queue()
        self._thread.start()

    def accept(self):
        return self._accepted.get(timeout=PATIENCE)

    def find(self, datagram, address):
        known = self._by_address.get(address)
        header = pull_quic_header(Buffer(data=datagram), host_cid_length=8)
        # A later connection may have an earlier one's port.
        if not known or (header.source_cid and header.source_cid != known.first_id):
            known = self._by_address[address] = Connection(self, QuicConnection(
                configuration=self.configuration,
                original_destination_connection_id=header.destination_cid))
            known.first_id = header.source_cid
            self.connections.append(known)
            self._accepted.put(known)
        return known


class WebTransportEcho(Http3Origin):
    """Accepts every session, and greets it on a stream of each kind. It echoes the rest, and
    answers a reset with code 9 by one with code 10."""

    def on_event(self, connection, stream, event):
        match event:
            case h3.HeadersReceived():
                connection.send_headers(stream, {":status": "200",
                                                 "sec-webtransport-http3-draft": "draft02"})
                connection.open(stream, b"hello", end=True, one_way=True)
                connection.open(stream, b"question", end=True)
            case events.StreamReset() if event.error_code == application_error(9):
                connection.reset(stream, application_error(10))
            case h3.DatagramReceived(data=b"close"):
                if not stream.close_asked:
                    connection.send(stream, close_capsule(7, "enough"), end=True)
                stream.close_asked = True
            case h3.DatagramReceived():
                connection.send_datagram(stream, event.data)
            case h3.WebTransportStreamDataReceived() if stream.id % 4 == 0:
                connection.send(stream, event.data, event.stream_ended)
            case h3.WebTransportStreamDataReceived(stream_ended=True) if stream.id % 4 == 2:
                connection.open(connection.streams[stream.session], stream.body, end=True, one_way=True)
