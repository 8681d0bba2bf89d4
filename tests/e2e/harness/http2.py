"""HTTP/2 by python-h2: a backend whose every frame the test chooses, and a way from gRPC to HTTP/3."""
import contextlib
import socket
import threading

import h2.config
import h2.connection
from h2 import events
from h2.settings import SettingCodes, Settings

from .origin import Origin


class Connection:
    """One end of a connection. `h2` is the library's state; flush() sends what it has queued."""

    def __init__(self, stream, client_side=False, **settings):
        self.socket, self.events = stream, []
        self.h2 = h2.connection.H2Connection(h2.config.H2Configuration(
            client_side=client_side, header_encoding="latin-1", validate_outbound_headers=False,
            normalize_outbound_headers=False, normalize_inbound_headers=False))
        self.h2.local_settings = Settings(client_side, {
            SettingCodes[name.upper()]: value for name, value in settings.items()})
        self.h2.initiate_connection()
        self.flush()

    def flush(self):
        self.socket.sendall(self.h2.data_to_send())

    def wait(self, kind, stream=None):
        """Takes the next event of this kind, or returns None if the connection closes first."""
        while True:
            for event in self.events:
                if isinstance(event, kind) and stream in (None, getattr(event, "stream_id", None)):
                    self.events.remove(event)
                    return event
            if not (data := self.socket.recv(1 << 16)):
                return None
            self.events += self.h2.receive_data(data)
            self.flush()

    def request(self):
        """The next request's stream and headers."""
        event = self.wait(events.RequestReceived)
        return event.stream_id, dict(event.headers)

    def body(self, stream):
        data = b""
        while isinstance(event := self.wait((events.DataReceived, events.StreamEnded), stream),
                         events.DataReceived):
            data += event.data
            self.h2.acknowledge_received_data(event.flow_controlled_length, stream)
            self.flush()
        assert event, "the connection has closed"
        return data

    def answer(self, stream, body=b"ok", *fields, end=True):
        self.h2.send_headers(stream, [(":status", "200"), *fields])
        self.h2.send_data(stream, body, end_stream=end)
        self.flush()

    def close(self):
        self.socket.close()


class Http2Origin(Origin):
    def accept(self, tls=None, **settings):
        stream, _ = self.socket.accept()
        stream.settimeout(self.socket.gettimeout())
        self.peers.append(Connection(tls.wrap_socket(stream, server_side=True) if tls else stream,
                                     **settings))
        return self.peers[-1]


class Bridge:
    """Carries the streams of one cleartext HTTP/2 client over an h3.Frames connection, as they are."""

    def __init__(self, frames):
        self._frames, self._lock = frames, threading.Lock()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._carry_requests, daemon=True).start()

    def _carry_requests(self):
        with self._listener, self._listener.accept()[0] as stream, contextlib.suppress(ConnectionError):
            client, streams = Connection(stream), {}
            while data := stream.recv(1 << 16):
                with self._lock:
                    for event in client.h2.receive_data(data):
                        self._forward(client, streams, event)
                    client.flush()

    def _forward(self, client, streams, event):
        match event:
            case events.RequestReceived(stream_id=number):
                head = dict(event.headers)
                streams[number] = self._frames.open(
                    head[":method"], head[":path"], *(f for f in event.headers if f[0][0] != ":"))
                threading.Thread(target=self._carry_response, args=(client, number, streams[number]),
                                 daemon=True).start()
            case events.DataReceived(stream_id=number):
                streams[number].send(event.data)
                client.h2.acknowledge_received_data(event.flow_controlled_length, number)
            case events.StreamEnded(stream_id=number):
                streams[number].end()
            case events.StreamReset(stream_id=number):
                streams[number].stop_sending().reset()

    def _carry_response(self, client, number, stream):
        with contextlib.suppress(h2.exceptions.StreamClosedError, OSError):
            head = [(":status", str(stream.wait(lambda: stream.body).status)), *stream.fields]
            if stream.body:
                with self._lock:
                    client.h2.send_headers(number, head)
            sent = 0
            while len(stream.wait(lambda: len(stream.body) > sent).body) > sent:
                with self._lock:
                    client.h2.send_data(number, stream.body[sent:])
                    client.flush()
                sent = len(stream.body)
            with self._lock:
                if stream.complete:
                    client.h2.send_headers(number, stream.trailers if sent else head, end_stream=True)
                else:
                    client.h2.reset_stream(number)
                client.flush()
