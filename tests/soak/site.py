"""The edge, its backends, and the faults injected into them."""
import itertools
import json
import random
import shutil
import signal

from tests.e2e.harness import BUILD, wait_until
from tests.e2e.harness.backends import QuicBackend, start_caddy, start_nginx
from tests.e2e.harness.clients import NAME, Client
from tests.e2e.harness.edge import Edge, one_pool
from tests.e2e.harness.http3 import WebTransportEcho
from tests.e2e.harness.pki import Authority

HTTP2, HTTP3, ECHO, NGTCP2, CADDY, TUNNEL, SINK = (
    f"{label}.{NAME}" for label in ("http2", "http3", "echo", "ngtcp2", "caddy", "tunnel", "sink"))
SIZES = [1, 700, 1200, 16_384, 16_385, 65_536, 150_000, 400_000, 1_500_000]
FLOOD_RATE, FLOOD_SECONDS = 10_000, 3
OWN_ADDRESS, TUNNEL_END = "192.0.2.31", "192.0.2.41"
CHECK = {"interval": "200ms", "timeout": "2s"}


class Backend:
    """One that can be killed and started again. `names` are the host names that it serves."""

    def __init__(self, names, start):
        self.names, self._start = names, start
        self.start()

    def start(self):
        self.process = self._start()

    def kill(self):
        self.process.stop(signal.SIGKILL)


class Site:
    """NAME and HTTP2 are proxied to three nginx, HTTP3 to a fourth, and ECHO to a WebTransport server.
    NGTCP2 and CADDY are passed through to those servers, and TUNNEL in GUE to another quicedge."""

    def __init__(self, network):
        self.network, self.root = network, network.folder / "files"
        authority = Authority(network.folder)
        self.certificates = [authority.issue(NAME, f"*.{NAME}", kind=kind) for kind in ("ec", "rsa")]
        self.client = Client(network.client, authority, self.certificates[0])
        (self.root / "uploads").mkdir(parents=True)
        self.files = {f"/{size}.bin": random.Random(size).randbytes(size) for size in SIZES}
        for path, content in self.files.items():
            (self.root / path[1:]).write_bytes(content)
        (self.root / "large").write_bytes(bytes(120_000))  # for the hostile clients
        self._start_backends()
        # A copy, so that a build meanwhile changes nothing.
        self._load = shutil.copy(BUILD / "bench/load/load", network.folder)
        self._flooder = network.add_host()
        self._reloads = itertools.count(1)
        self.upgrade_steps = 0  # odd while one is under way
        self.edge = Edge(network, self.certificates[0], control=True, tcp=True,
                         dataplane={"workers": 2, "source_addresses": [OWN_ADDRESS]},
                         tls={"early_data": True, "packets_per_key": 500},
                         access_log={"path": "access.log"}, **self._sections(0)).start()
        self.mac = self.edge.status()["dataplane"]["mac"]
        # The tunnel's end has the same addresses.
        network.client.ip(*(f"neighbour replace {address} lladdr {self.mac} dev eth0 nud permanent"
                            for address in (self.edge.address, self.edge.address6)))
        self.wait_for_backends()

    def fill_log_queues(self):
        """A worker's 2 MiB become resident as lines pass, which would look like a slow leak."""
        for _ in range(16):  # connections, so that each worker gets some
            self.client.get(self.edge, "--quiet", "--nstreams=400", "/0?" + "a" * 6000)
        size = (self.network.folder / "access.log").stat().st_size
        assert size > 16 << 20, f"the access log has only {size} bytes"

    def _start_backends(self):
        # With server-side includes on, nginx knows no length and sends chunks.
        server = f"""root {self.root}; location /uploads/ {{ dav_methods PUT; }}
            location /chunked/ {{ alias {self.root}/; ssi on; ssi_types *; }}
            location /slow/ {{ alias {self.root}/; ssi on; ssi_types *; limit_rate 500k; }}"""
        network, certificate = self.network, self.certificates[0]
        self.origins = [Backend([NAME, HTTP2], lambda port=port: start_nginx(
            network.host, f"listen 127.0.0.1:{port + 10} http2; {server}", port))
            for port in (8081, 8082, 8083)]
        self.http3 = Backend([HTTP3], lambda: start_nginx(network.host, server, 8443, http3=certificate))
        self.echo = WebTransportEcho(network.host, certificate, self.client.authority)
        far = network.add_host()
        start_nginx(far, server)
        self.tunnel_end = Edge(
            network, certificate, host=far, cluster={"tunnel_from": [OWN_ADDRESS]},
            dataplane={"source_addresses": [TUNNEL_END], "reply_to": "gateway",
                       "gateway": [network.CLIENT, network.CLIENT6]},
            **one_pool("127.0.0.1:8080")).start()
        first, second = network.add_host("192.0.2.21"), network.add_host("192.0.2.22")
        self.ngtcp2 = Backend([NGTCP2], lambda: QuicBackend(
            first, "192.0.2.21", 443, certificate, self.root, "--quiet").process)
        start_nginx(second, server)
        self.caddy = Backend([CADDY], lambda: start_caddy(
            second, ["192.0.2.22"], certificate,
            f"root * {self.root}\nfile_server\nreverse_proxy /uploads/* 127.0.0.1:8080"))
        # Forged flights that are passed through end here, unread.
        self._sink = first.socket()
        self._sink.bind(("192.0.2.21", 9))

    def _sections(self, turn):
        def passing(server, **keys):
            return {"protocol": "quic", "servers": [server], "idle_timeout": "15s", **keys}

        checked = {"health_check": {"path": "/1.bin", **CHECK}, "eject_for": "1s",
                   "keepalive_timeout": "3s"}
        return {
            "certificate": [self.certificates[turn % 2].table],
            "admission": {"retry": "always" if turn % 3 == 2 else "auto", "prefix_buffers": "56MiB"},
            "transport": {"congestion": ("cubic", "bbr", "reno")[turn // 3 % 3],
                          "header_timeout": "4s", "send_timeout": "8s"},
            "route": [{"pool": "web"}, *({"hosts": [host], "pool": host.partition(".")[0]}
                                         for host in (HTTP2, HTTP3, ECHO, NGTCP2, CADDY, TUNNEL, SINK))],
            "pool": {
                "web": {"servers": [{"address": f"127.0.0.1:{8081 + i}", "weight": 1 + (turn + i) % 3}
                                    for i in range(3)],
                        "balance": ("round_robin", "least_requests")[turn // 2 % 2], **checked},
                "http2": {"protocol": "http2", "servers": [f"127.0.0.1:{8091 + i}" for i in range(3)],
                          **checked},
                "http3": {**self.echo.pool, "servers": ["127.0.0.1:8443"], **checked},
                "echo": self.echo.pool,
                "tunnel": passing(f"{TUNNEL_END}:443", forward="gue"),
                "ngtcp2": passing("192.0.2.21:443", health_check={"host": NGTCP2, **CHECK,
                                                                  "interval": "500ms"}),
                "caddy": passing("192.0.2.22:443", health_check=CHECK),
                "sink": passing("192.0.2.21:9")}}

    def wait_for_backends(self):
        wait_until(lambda: self.edge.metric("backend_up") == 12, "every backend to be up", pause=0.1)

    def reload(self):
        """Changes the certificate, limits and pools. Every seventh file is one to refuse."""
        turn = next(self._reloads)
        good = turn % 7 != 0
        (self.network.folder / "access.log").unlink(missing_ok=True)  # as a rotation would
        taken = self.edge.reload(**self._sections(turn), versions=None if good else {"prefer": "?"})
        assert taken == good, f"reload {turn} was {'taken' if taken else 'refused'}"

    def upgrade(self):
        self.upgrade_steps += 1
        self.edge.upgrade(versions=None)
        self.upgrade_steps += 1

    def start_flood(self, kind, name):
        """Returns a function that waits for its end, and gives the count of datagrams."""
        process = self._flooder.start(
            self._load, "--interface", "eth0", "--target", f"{self.edge.address}:443",
            "--target-mac", self.mac, "--name", name, "--rate", FLOOD_RATE, "--seconds", FLOOD_SECONDS,
            "flood", kind, "--distinct", FLOOD_RATE * FLOOD_SECONDS)

        def finish():
            assert process.wait(60) == 0, process.log
            return json.loads(process.log.splitlines()[-1])["sent"]
        return finish
