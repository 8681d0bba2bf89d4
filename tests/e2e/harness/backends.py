"""Backend servers for the tests."""
import contextlib
import socket
import socketserver
import sys
import sysconfig
import threading
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import h2.exceptions
from h2 import events

from . import PATIENCE, PEERS, wait_until
from .clients import peer
from .http2 import Connection


@dataclass
class Request:
    method: str
    path: str
    headers: Message
    body: bytes


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def _read_body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        chunks = []
        while size := int(self.rfile.readline(), 16):
            chunks.append(self.rfile.read(size))
            self.rfile.readline()
        while self.rfile.readline().strip():
            pass
        return b"".join(chunks)

    def _serve(self):
        status, headers, body = self.server.respond(
            Request(self.command, self.path, self.headers, self._read_body()))
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.writelines(body)

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = do_OPTIONS = do_PATCH = _serve

    def log_message(self, *_):
        pass


class _Http2Handler(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.peer, self.moved, requests = Connection(self.request), threading.Condition(), {}
        while data := self.request.recv(1 << 16):
            with self.moved:
                for event in self.peer.h2.receive_data(data):
                    self._take(requests, event)
                self.peer.flush()
                self.moved.notify_all()

    def _take(self, requests, event):
        match event:
            case events.RequestReceived(stream_id=stream):
                headers = Message()
                for name, value in event.headers:
                    headers[name] = value
                requests[stream] = Request(headers[":method"], headers[":path"], headers, b"")
            case events.DataReceived(stream_id=stream):
                requests[stream].body += event.data
                self.peer.h2.acknowledge_received_data(event.flow_controlled_length, stream)
            case events.StreamEnded(stream_id=stream):
                threading.Thread(target=self._serve, args=(stream, requests[stream]),
                                 daemon=True).start()

    def _serve(self, stream, request):
        status, headers, body = self.server.respond(request)
        head = [(name.lower(), str(value)) for name, value in {":status": status, **headers}.items()]
        with contextlib.suppress(h2.exceptions.ProtocolError, OSError):
            with self.moved:
                self.peer.h2.send_headers(stream, head)
            for piece in body if request.method != "HEAD" else []:
                self._send(stream, memoryview(piece))
            with self.moved:
                self.peer.h2.end_stream(stream)
                self.peer.flush()

    def _send(self, stream, data):
        with self.moved:
            while data:
                room = self.moved.wait_for(lambda: self.peer.h2.local_flow_control_window(stream))
                size = min(room, 16384)
                self.peer.h2.send_data(stream, bytes(data[:size]))
                self.peer.flush()
                data = data[size:]


class HttpBackend(ThreadingHTTPServer):
    """HTTP/1.1 or HTTP/2 on a namespace's loopback, served by threads of the test.

    `answer` is a body, or (status, headers, body), or a function from a Request to either. With a
    Content-Length among the headers, the body may be a generator of its pieces.
    """

    request_queue_size = 1024

    def __init__(self, namespace, answer="hello", port=0, protocol="http1"):
        with namespace.entered():
            super().__init__(("127.0.0.1", port), _Handler if protocol == "http1" else _Http2Handler)
        self.protocol = protocol
        self.answer, self.requests, self.connections = answer, [], []
        self.port = self.server_address[1]
        self.endpoint = f"127.0.0.1:{self.port}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def sections(self):
        """For an edge that sends every request here."""
        return {"route": [{"pool": "web"}],
                "pool": {"web": {"protocol": self.protocol, "servers": [self.endpoint]}}}

    def respond(self, request):
        self.requests.append(request)
        answer = self.answer(request) if callable(self.answer) else self.answer
        status, headers, body = answer if isinstance(answer, tuple) else (200, {}, answer)
        body = body.encode() if isinstance(body, str) else body
        if isinstance(body, bytes):
            headers, body = {"Content-Length": len(body), **headers}, [body]
        return status, {"Content-Type": "text/html", **headers}, body

    def wait_for_request(self, prefix="/"):
        return wait_until(lambda: next((r for r in self.requests if r.path.startswith(prefix)), None),
                          f"a request for {prefix}", timeout=2 * PATIENCE)

    def process_request(self, request, client_address):
        self.connections.append(request)
        super().process_request(request, client_address)

    def handle_error(self, request, client_address):
        if not isinstance(sys.exc_info()[1], ConnectionError):
            super().handle_error(request, client_address)

    def stop(self):
        """As if the process died: open connections end too."""
        self.shutdown()
        self.server_close()
        for connection in self.connections:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class QuicBackend:
    """ngtcp2's gtlsserver, serving the files of the folder `root`."""

    def __init__(self, namespace, address, port, certificate, root, *flags):
        self.address, self.port = address, port
        self.process = namespace.start(
            *peer("gtlsserver", "usr/sbin/gtlsserver"), "--no-quic-dump", "--no-http-dump",
            f"--htdocs={root}", *flags, address, port, certificate.key, certificate.chain)
        namespace.wait_for_port(port, "udp")


def start_caddy(namespace, addresses, certificate, site):
    """Caddy, on quic-go, at port 443. `site` is the inside of its site block."""
    file = namespace.folder / f"{namespace.name}.Caddyfile"
    file.write_text("{\nadmin off\nauto_https disable_redirects\n}\n:443 {\n"
                    f"bind {' '.join(addresses)}\n"
                    f"tls {certificate.chain} {certificate.key}\n{site}\n}}\n")
    process = namespace.start(*peer("caddy", "usr/bin/caddy"), "run", "--config", file,
                              "--adapter", "caddyfile", env={"HOME": namespace.folder})
    namespace.wait_for_port(443, "udp")
    return process


def _nginx_with_http3():
    """Debian 13's, with its own C library."""
    root = PEERS / "nginx-http3"
    libraries = root / "usr/lib" / sysconfig.get_config_var("MULTIARCH")
    return [next(libraries.glob("ld-linux*")), "--library-path", libraries, root / "usr/sbin/nginx"]


def start_nginx(namespace, server, port=8080, http3=None):
    """Debian's nginx on loopback. `server` is the inside of its server block. With a Certificate as
    `http3`, it speaks that."""
    program = _nginx_with_http3() if http3 else peer("nginx", "usr/sbin/nginx")
    if http3:
        server += f"ssl_certificate {http3.chain}; ssl_certificate_key {http3.key};"
    prefix = namespace.folder / f"nginx-{namespace.name}-{port}"
    prefix.mkdir(exist_ok=True)
    temporary = "".join(f"{kind}_temp_path {kind};"
                        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (prefix / "nginx.conf").write_text(f"""
        daemon off; master_process off; user root; pid nginx.pid; error_log stderr;
        events {{ worker_connections 4096; }}
        http {{
            {temporary} access_log off; client_max_body_size 0;
            types {{ text/html html; text/css css; text/javascript js; image/svg+xml svg; }}
            server {{ listen 127.0.0.1:{port} {'quic' if http3 else ''}; {server} }}
        }}""")
    process = namespace.start(*program, "-p", prefix, "-c", "nginx.conf", "-e", "stderr")
    namespace.wait_for_port(port, "udp" if http3 else "tcp")
    return process
