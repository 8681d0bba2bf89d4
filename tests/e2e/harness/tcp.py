"""Clients over TCP, on python-h2 and h11, that a test drives just as it drives h3.Frames."""
import asyncio
import atexit
import base64
import contextlib
import functools
import itertools
import queue
import socket
import ssl
import threading

import h11
import h2.config
import h2.connection
import h2.exceptions
from h2 import events
from hyperframe.frame import GoAwayFrame

from . import PATIENCE
from .clients import NAME
from .h3 import INTERNAL_ERROR, MESSAGE_ERROR, REQUEST_REJECTED, Frames, encode

_all_tasks = []  # the loop keeps none alive


def connect(client, server, address=None, port=None):
    address = address or server.address
    made = client.namespace.socket(socket.AF_INET6 if ":" in address else socket.AF_INET,
                                   socket.SOCK_STREAM)
    made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    made.connect((address, port or server.port))
    return made


def tls_context(client, *alpn):
    context = ssl.create_default_context(cafile=client.authority.file)
    context.set_alpn_protocols(alpn)
    return context


def connect_tls(client, server, *alpn, name=NAME, **options):
    return tls_context(client, *alpn).wrap_socket(connect(client, server, **options),
                                                  server_hostname=name)


def read_to_close(stream):
    data = b""
    with contextlib.suppress(ConnectionError, ssl.SSLError):
        while more := stream.recv(1 << 16):
            data += more
    return data


@functools.cache
def _loop():
    loop = asyncio.new_event_loop()
    atexit.register(loop.set_exception_handler, lambda *_: None)  # of tasks that still wait
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return loop


class _OverTcp:
    """Each stream's commands run in order, in a task of their own. Error codes are HTTP/3's."""

    open, get = Frames.open, Frames.get

    def __init__(self, client, server, name=NAME, address=None):
        self.name, self._dial = name, lambda: connect(client, server, address)
        self._context = tls_context(client, self.alpn)
        self._ids, self._events, self._commands = itertools.count(), {}, {}
        self._tasks, self._writers = [], []
        asyncio.run_coroutine_threadsafe(self._begin(), _loop()).result(PATIENCE)

    async def _connect(self):
        reader, writer = await asyncio.open_connection(sock=self._dial(), ssl=self._context,
                                                       server_hostname=self.name)
        self._writers.append(writer)
        return reader, writer

    def _start(self, work):
        self._tasks.append(_loop().create_task(work))
        _all_tasks.append(self._tasks[-1])

    def new_id(self):
        number = next(self._ids)
        self._events[number], self._commands[number] = queue.Queue(), asyncio.Queue()
        _loop().call_soon_threadsafe(self._start, self._send(number))
        return number

    def command(self, number, op, data="", fields=()):
        fields = [tuple(map(base64.b64decode, field)) for field in fields]
        _loop().call_soon_threadsafe(self._commands[number].put_nowait,
                                     (op, fields or base64.b64decode(data)))

    def event(self, number):
        return self._events[number].get(timeout=PATIENCE)

    def _tell(self, number, kind, data=b"", fields=(), code=None):
        self._events[number].put({"kind": kind, "data": encode(data), "code": code,
                                  "fields": [list(map(encode, field)) for field in fields]})

    def close(self):
        for writer in self._writers:
            _loop().call_soon_threadsafe(writer.transport.abort)
        for task in self._tasks:
            _loop().call_soon_threadsafe(task.cancel)


class Http2Frames(_OverTcp):
    alpn = "h2"

    async def _begin(self):
        self._h2 = h2.connection.H2Connection(h2.config.H2Configuration(
            validate_outbound_headers=False, normalize_outbound_headers=False,
            normalize_inbound_headers=False))
        # python-h2 takes GOAWAY for the end of the open streams too.
        self._h2._frame_dispatch_table[GoAwayFrame] = lambda _: ([], [])
        self._h2.initiate_connection()
        self._numbers, self._moved = {}, asyncio.Event()
        self._reader, self._writer = await self._connect()
        self._writer.write(self._h2.data_to_send())
        self._start(self._receive())

    async def _send(self, number):
        _, head = await self._commands[number].get()
        stream = self._h2.get_next_available_stream_id()
        self._numbers[stream] = number
        self._h2.send_headers(stream, head)
        with contextlib.suppress(h2.exceptions.ProtocolError):  # the stream has closed
            while True:
                self._writer.write(self._h2.data_to_send())
                op, content = await self._commands[number].get()
                if op == "headers":
                    self._h2.send_headers(stream, content, end_stream=True)
                    return self._writer.write(self._h2.data_to_send())
                if op == "data":
                    await self._send_data(stream, content)
                elif op == "end":
                    self._h2.end_stream(stream)
                else:
                    self._h2.reset_stream(stream, 8)

    async def _send_data(self, stream, data):
        while data:
            if size := min(self._h2.local_flow_control_window(stream), 16384):
                self._h2.send_data(stream, data[:size])
                self._writer.write(self._h2.data_to_send())
                data = data[size:]
            else:
                self._moved.clear()
                await self._moved.wait()

    async def _receive(self):
        with contextlib.suppress(OSError):
            while data := await self._reader.read(1 << 16):
                for event in self._h2.receive_data(data):
                    if (number := self._numbers.get(getattr(event, "stream_id", None))) is not None:
                        self._take(number, event)
                self._writer.write(self._h2.data_to_send())
                self._moved.set()
        for number in self._numbers.values():
            self._tell(number, "reset", code=INTERNAL_ERROR)

    def _take(self, number, event):
        match event:
            case events.DataReceived():
                self._h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
                self._tell(number, "data", event.data)
            case events.StreamEnded():
                self._tell(number, "end")
            case events.StreamReset(error_code=0):
                self._tell(number, "refused", code=0x100)
            case events.StreamReset():
                codes = {1: MESSAGE_ERROR, 2: INTERNAL_ERROR, 7: REQUEST_REJECTED}
                self._tell(number, "reset", code=codes[event.error_code])
            case events.ResponseReceived() | events.InformationalResponseReceived() | \
                    events.TrailersReceived():
                self._tell(number, "headers", fields=event.headers)


class Http1Frames(_OverTcp):
    """It keeps its connections, and opens another when all are busy."""

    alpn = "http/1.1"

    async def _begin(self):
        self._idle = [(h11.Connection(h11.CLIENT), *await self._connect())]

    def _request(self, head):
        pseudo = {name: value for name, value in head if name.startswith(b":")}
        fields = [field for field in head if field[0] not in pseudo]
        method = pseudo[b":method"]
        if b":authority" in pseudo:
            fields.insert(0, (b"host", pseudo[b":authority"]))
        if b":protocol" in pseudo:
            method = b"GET"
            fields += [(b"connection", b"upgrade"), (b"upgrade", pseudo[b":protocol"]),
                       (b"sec-websocket-key", b"dGhlIHNhbXBsZSBub25jZQ==")]
        elif method.upper() in (b"POST", b"PUT") and b"content-length" not in dict(fields):
            fields.append((b"transfer-encoding", b"chunked"))
        # h11 would refuse a target with bytes beyond ASCII.
        return h11.Request(method=method, target="/", headers=fields), pseudo[b":path"]

    async def _send(self, number):
        request, target = self._request((await self._commands[number].get())[1])
        self._idle = [each for each in self._idle if not each[1].at_eof()]
        link = self._idle.pop() if self._idle else (h11.Connection(h11.CLIENT), *await self._connect())
        state, _, writer = link
        writer.write(state.send(request).replace(b" / ", b" " + target + b" ", 1))
        is_tunnel = b"upgrade" in dict(request.headers)
        if is_tunnel:
            state.send(h11.EndOfMessage())
        self._start(self._receive(number, link))
        trailers = []
        while (command := await self._commands[number].get())[0] in ("headers", "data", "end"):
            op, content = command
            if op == "headers":
                trailers = content
            elif content:
                writer.write(content if is_tunnel else state.send(h11.Data(data=content)))
            elif op == "end" and is_tunnel:
                writer.close()
            elif op == "end":
                writer.write(state.send(h11.EndOfMessage(headers=trailers)))
        writer.transport.abort()

    async def _receive(self, number, link):
        state, reader, _ = link
        try:
            while not isinstance(event := state.next_event(), h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    state.receive_data(await reader.read(1 << 16))
                elif event is h11.PAUSED:
                    self._tell(number, "data", state.trailing_data[0])
                    while data := await reader.read(1 << 16):
                        self._tell(number, "data", data)
                    return self._tell(number, "end")
                elif isinstance(event, h11.Data):
                    self._tell(number, "data", bytes(event.data))
                else:
                    status = 200 if event.status_code == 101 else event.status_code
                    self._tell(number, "headers", fields=[(":status", str(status)), *event.headers])
        except (h11.RemoteProtocolError, OSError):
            return self._tell(number, "reset", code=INTERNAL_ERROR)
        if event.headers:
            self._tell(number, "headers", fields=event.headers)
        if state.states == {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
            state.start_next_cycle()
            self._idle.append(link)
        self._tell(number, "end")
        if state.their_state is h11.MUST_CLOSE:
            self._tell(number, "refused", code=0x100)


FRAMES = {"1.1": Http1Frames, "2": Http2Frames, "3": Frames}
