"""Pebble, Let's Encrypt's authority for tests, behind a front that a test can make misbehave."""
import http.client
import json
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from . import PATIENCE


class _Front(BaseHTTPRequestHandler):
    def _serve(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        pebble = self.server.pebble
        pebble.requests.append((time.monotonic(), self.path, body))
        status, headers, body = pebble.intercept(self.path) or pebble.ask(
            14000, self.command, self.path, body, dict(self.headers))
        if self.path == "/dir" and status == 200:
            body = json.dumps({**json.loads(body), **pebble.more_in_directory}).encode()
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            if name != "Transfer-Encoding":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_HEAD = do_POST = _serve

    def log_message(self, *_):
        pass


class Pebble:
    """In the client's namespace. For it, every name has the edge's address."""

    def __init__(self, network, authority, lifetime=86400):
        self.namespace, self.authority = network.client, authority
        self.requests, self.more_in_directory, self.intercept = [], {}, lambda path: None
        own = authority.issue(f"IP:{network.CLIENT}", "IP:127.0.0.1")
        (network.folder / "pebble.json").write_text(json.dumps({"pebble": {
            "listenAddress": "127.0.0.1:14000", "managementListenAddress": "127.0.0.1:15000",
            "certificate": str(own.chain), "privateKey": str(own.key), "httpPort": 80, "tlsPort": 443,
            "certificateValidityPeriod": lifetime}}))
        self.namespace.start(
            "pebble-challtestsrv", "-dns01=127.0.0.1:8053", "-management=127.0.0.1:8055", "-http01=",
            "-https01=", "-tlsalpn01=", f"-defaultIPv4={network.EDGE}", "-defaultIPv6=")
        self.namespace.start(
            "pebble", "-config", network.folder / "pebble.json", "-dnsserver", "127.0.0.1:8053",
            env={"PEBBLE_VA_NOSLEEP": 1, "PEBBLE_WFE_NONCEREJECT": 20, "PEBBLE_AUTHZREUSE": 0})
        self.namespace.wait_for_port(8053, "udp")
        for port in (14000, 15000):
            self.namespace.wait_for_port(port)
        self.root = network.folder / "pebble-root.pem"
        self.root.write_bytes(self.ask(15000, "GET", "/roots/0")[2])

        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(own.chain, own.key)
        with self.namespace.entered():
            self._front = ThreadingHTTPServer((network.CLIENT, 14443), _Front, bind_and_activate=False)
        # Not server_bind(), which would look up its own name.
        self._front.socket.bind(self._front.server_address)
        self._front.server_activate()
        self._front.socket = tls.wrap_socket(self._front.socket, server_side=True)
        self._front.pebble, self._front.handle_error = self, lambda *_: None
        threading.Thread(target=self._front.serve_forever, args=(0.02,), daemon=True).start()
        self.url = f"https://{network.CLIENT}:14443"
        self.settings = {"contact": "ops@example.test", "directory": f"{self.url}/dir",
                         "directory_ca": authority.file, "state_dir": network.folder / "acme"}

    def ask(self, port, method, path, body=None, headers=None):
        connection = http.client.HTTPSConnection(
            "127.0.0.1", port, timeout=PATIENCE,
            context=ssl.create_default_context(cafile=self.authority.file))
        try:
            with self.namespace.entered():
                connection.connect()
            connection.request(method, path, body or None, headers or {})
            response = connection.getresponse()
            return response.status, dict(response.headers), response.read()
        finally:
            connection.close()

    def times_of(self, prefix):
        return [when for when, path, _ in self.requests if path.startswith(prefix)]

    def close(self):
        self._front.shutdown()
        self._front.server_close()
