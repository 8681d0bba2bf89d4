"""The contenders: one worker each, on the server's core, with the same certificate and no log."""
import contextlib
import http.client
import os
import re
import signal
import sysconfig
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tests.e2e.harness import PEERS, wait_until

from .lab import BACKEND, EDGE, HOST, SECOND_EDGE, Failure, Lab, Target

TRIXIE = PEERS / "trixie"
ORIGIN_PORT, HTTP2_ORIGIN_PORT, ADMIN_PORT = 8080, 8081, 9464
FIXED_BODY = "ok"


@dataclass
class Service:
    """What a server is set up to do. Without `origin` or `backend`, it gives a fixed response."""

    body: str = FIXED_BODY
    retry: bool = False
    origin: bool = False        # proxy to the HTTP/1.1 origin
    http2: bool = False         # speak HTTP/2 to it instead
    rules: str = ""             # more keys for quicedge's route to it
    backend: str | None = None  # pass datagrams through to this endpoint
    gue: bool = False           # in a tunnel, by the IDs that `load tunnel` makes
    idle_connections: int = 0   # hold so many, for long
    long_path: bool = False     # allow a download enough in flight for 100 Mbit/s at 40 ms
    endless_port: int = 0       # proxy /endless to an origin at this port
    nat_beside: bool = False    # also pass another name through
    upgradable: bool = False
    tcp: bool = False           # serve HTTP/2 and HTTP/1.1 too, on the host's address

    @property
    def server(self) -> str:
        return f"127.0.0.1:{HTTP2_ORIGIN_PORT if self.http2 else ORIGIN_PORT}"


class Server:
    """A running process, to be used in `with`."""

    def __init__(self, lab: Lab, name: str, target: Target, *command: object):
        self.lab, self.name, self.target = lab, name, target
        self.process = lab.host.start("taskset", "-c", lab.server_core, *command)

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: object) -> None:
        if self.process.poll() is not None:
            raise Failure(f"{self.name} ended early:\n{self.process.log[-2000:]}")
        self.process.stop(signal.SIGINT)

    def wait_for(self, *socket_filter: str) -> None:
        wait_until(lambda: self.process.poll() is not None
                   or self.lab.host.run("ss", "-Hln", *socket_filter).stdout, self.name)
        if self.process.poll() is not None:
            raise Failure(f"{self.name} did not start:\n{self.process.log[-2000:]}")

    def cpu_seconds(self) -> float:
        """User and kernel time together."""
        tasks = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")

    @contextlib.contextmanager
    def profiled(self) -> Iterator[None]:
        yield


def memif_target(socket: Path) -> Target:
    """With the MAC address of derive_mac() in dataplane/device/device.cc."""
    mac = b"\x02q" + zlib.crc32(f"{socket} {EDGE}".encode()).to_bytes(4)
    return Target(EDGE, mac.hex(":"), socket)


class Edge(Server):
    def __init__(self, lab: Lab, service: Service, memif: bool = False, congestion: str = "",
                 second: bool = False):
        """A `second` one has another address."""
        target = memif_target(lab.folder / "memif") if memif else Target(SECOND_EDGE if second else EDGE)
        target = Target(HOST) if service.tcp else target
        self.admin_port = ADMIN_PORT + second
        device = (f'driver = "memif"\ndevice = "{target.memif}"\nidle = "spin"' if memif else
                  f'driver = "{lab.options.driver}"\ndevice = "eth0"')
        device += f"\ncores = [{lab.server_core}]"
        route = f'respond = {{ body = "{service.body}" }}'
        if service.origin:
            route = (f'{service.rules}\npool = "origin"\n[pool.origin]\nservers = ["{service.server}"]\n'
                     f'protocol = "{"http2" if service.http2 else "http1"}"')
        if service.endless_port:
            route += ('\n[[route]]\npath_prefix = "/endless"\npool = "endless"\n'
                      f'[pool.endless]\nservers = ["127.0.0.1:{service.endless_port}"]')
        if service.backend:
            route = f'pool = "quic"\n[pool.quic]\nprotocol = "quic"\nservers = ["{service.backend}"]'
        if service.gue:
            device += f'\nsource_addresses = ["{SECOND_EDGE}"]'
            route = f"""pool = "quic"
                [pool.quic]
                protocol = "quic"
                forward = "gue"
                servers = [{{ address = "{service.backend}", server_id = 1 }}]
                [[pool.quic.quic_lb]]
                config_id = 0
                server_id_length = 4
                nonce_length = 12
                key_file = "{lab.write("lb.key", "07" * 16)}"
                """
        if service.nat_beside:
            route += ('\n[[route]]\nhosts = ["other.test"]\npool = "quic"\n'
                      f'[pool.quic]\nprotocol = "quic"\nservers = ["{BACKEND}"]')
        admission = 'retry = "always"' if service.retry else ""
        transport = f'congestion = "{congestion}"' if congestion else ""
        if service.idle_connections:
            admission += f"\nmax_connections = {2 * service.idle_connections}"
            transport = 'idle_timeout = "10min"'
        file = lab.write("edge.toml", f"""
            [dataplane]
            {device}
            [[listener]]
            address = "{target.address}:443"
            tcp = {str(service.tcp).lower()}
            [[certificate]]
            chain = "{lab.certificate.chain}"
            key = "{lab.certificate.key}"
            [process]
            {'control_socket = "control"' if service.upgradable else ""}
            [admin]
            address = "127.0.0.1:{self.admin_port}"
            [admission]
            {admission}
            [transport]
            {transport}
            [[route]]
            {route}
            """)
        super().__init__(lab, f"quicedge {congestion}".strip(), target, lab.options.quicedge,
                         "run", "-c", file)
        self.wait_for("--tcp", f"sport = :{self.admin_port}")
        try:
            self.metric("connections")
        except ConnectionError:
            self.process.wait()
            raise Failure(f"quicedge did not start:\n{self.process.log[-2000:]}") from None

    def __enter__(self) -> "Edge":
        return self

    def upgrade(self) -> None:
        self.process = self.lab.host.start(
            "taskset", "-c", self.lab.server_core, self.lab.options.quicedge, "run", "--upgrade",
            "-c", self.lab.folder / "edge.toml")
        self.process.wait_for_log("Ready")

    def cpu_seconds(self) -> float:
        """A worker that spins counts the time of its turns that found work."""
        return self.metric("worker_busy_seconds_total") if self.target.memif else super().cpu_seconds()

    def metric(self, name: str) -> float:
        """The sum over all labels."""
        connection = http.client.HTTPConnection("127.0.0.1", self.admin_port, timeout=30)
        with contextlib.closing(connection):
            with self.lab.host.entered():
                connection.connect()
            connection.request("GET", "/metrics")
            text = connection.getresponse().read().decode()
        values = re.findall(rf"^quicedge_{name}(?:{{.*}})? (\S+)$", text, re.MULTILINE)
        if not values:
            raise Failure(f"quicedge has no metric {name}")
        return sum(map(float, values))

    @contextlib.contextmanager
    def profiled(self) -> Iterator[None]:
        if not self.lab.options.perf:
            yield
            return
        perf = self.lab.client.start("perf", "record", "-o", self.lab.options.perf,
                                     "-p", self.process.pid)
        yield
        perf.stop(signal.SIGINT)


def program(name: str, given: Path | None = None) -> list[object]:
    """The command for a peer. Debian 13's runs on that release's own libraries."""
    if given:
        return [given]
    libraries = TRIXIE / "usr/lib" / sysconfig.get_config_var("MULTIARCH")
    return [next(libraries.glob("ld-linux*")), "--library-path", libraries, TRIXIE / "usr/sbin" / name]


def nginx_command(lab: Lab, name: str, given: Path | None, sections: str) -> list[object]:
    module = "" if given else f"load_module {TRIXIE}/usr/lib/nginx/modules/ngx_stream_module.so;"
    file = lab.write(f"{name}.conf", f"""
        {module}
        daemon off;
        master_process off;
        user root;
        pid {lab.folder}/{name}.pid;
        events {{ worker_connections 16384; multi_accept on; }}
        {sections}
        """)
    return ["prlimit", "--nofile=16384", *program("nginx", given),
            "-e", "stderr", "-p", lab.folder, "-c", file]


def nginx_http(lab: Lab, content: str) -> str:
    temporary = "".join(f"{kind}_temp_path {lab.folder};"
                        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    return f"http {{ {temporary} access_log off; keepalive_requests 1000000000; {content} }}"


def nginx(lab: Lab, service: Service) -> Server:
    """Debian 13's, on its OpenSSL; or that of --nginx."""
    name = "nginx" if lab.options.nginx else "nginx (OpenSSL)"
    return start_nginx(lab, service, name, lab.options.nginx)


def same_tls_nginx(lab: Lab, service: Service) -> Server:
    return start_nginx(lab, service, "nginx", lab.options.same_tls_nginx or lab.options.nginx)


def start_nginx(lab: Lab, service: Service, name: str, given: Path | None) -> Server:
    listen = f"listen {HOST}:443 reuseport rcvbuf=4m sndbuf=4m"
    location = f'return 200 "{service.body}";'
    if service.origin:
        # It streams bodies through memory, as the others do.
        location = """proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_request_buffering off; client_max_body_size 0; client_body_buffer_size 128k;
            proxy_max_temp_file_size 0; proxy_buffers 8 64k;"""
    sections = nginx_http(lab, f"""
        upstream origin {{
            server 127.0.0.1:{ORIGIN_PORT};
            keepalive 256;
            keepalive_requests 1000000000;
        }}
        server {{
            {listen} quic;
            {f"listen {HOST}:443 ssl; http2 on;" if service.tcp else ""}
            quic_gso on;
            http3_stream_buffer_size {"4m" if service.long_path else "1m"};
            quic_retry {"on" if service.retry else "off"};
            ssl_protocols TLSv1.3;
            ssl_certificate {lab.certificate.chain};
            ssl_certificate_key {lab.certificate.key};
            location / {{ {location} }}
        }}""")
    if service.backend:
        sections = f"stream {{ server {{ {listen} udp; proxy_pass {service.backend}; }} }}"
    server = Server(lab, name, Target(HOST), *nginx_command(lab, "nginx", given, sections))
    server.wait_for("--udp", "sport = :443")
    return server


def haproxy(lab: Lab, service: Service) -> Server:
    pem = lab.write("haproxy.pem", lab.certificate.chain.read_text() + lab.certificate.key.read_text())
    action = ("default_backend origin" if service.origin else
              f"http-request return status 200 content-type text/plain string {service.body}")
    # With a socket for each connection, as by default, it needs two descriptors for each.
    file = lab.write("haproxy.cfg", f"""
        global
            nbthread 1
            maxconn 4000
            no strict-limits
            limited-quic
            tune.rcvbuf.frontend 4194304
            tune.sndbuf.frontend 4194304
            tune.quic.frontend.max-idle-timeout 10m
            {"tune.quic.frontend.conn-tx-buffers.limit 256" if service.long_path else ""}
            tune.quic.retry-threshold 10000
            ssl-default-bind-ciphersuites TLS_AES_128_GCM_SHA256
        defaults
            mode http
            timeout connect 5s
            timeout client 10m
            timeout server 10m
        frontend quic
            bind quic4@{HOST}:443 ssl crt {pem} alpn h3 {"quic-force-retry" if service.retry else ""}
            {f"bind {HOST}:443 ssl crt {pem} alpn h2,http/1.1" if service.tcp else ""}
            {action}
        backend origin
            http-reuse always
            server origin {service.server} {"proto h2" if service.http2 else ""}
        """.rstrip(" "))
    server = Server(lab, "HAProxy", Target(HOST),
                    *program("haproxy", lab.options.haproxy), "-db", "-f", file)
    server.wait_for("--udp", "sport = :443")
    return server


@contextlib.contextmanager
def origin(lab: Lab) -> Iterator[None]:
    """nginx on the generator's core. It serves the lab's folder, and answers /upload with its size."""
    process = lab.host.start(*nginx_command(lab, "origin", None, nginx_http(lab, f"""
        sendfile on;
        open_file_cache max=16;
        server {{
            listen 127.0.0.1:{HTTP2_ORIGIN_PORT};
            http2 on;
            sendfile off;
            root {lab.folder};
        }}
        server {{
            listen 127.0.0.1:{ORIGIN_PORT} backlog=4096;
            root {lab.folder};
            location = /size {{ return 200 $http_x_size; }}
            # To read a whole body before it answers, nginx must proxy it.
            location = /upload {{
                client_max_body_size 0;
                client_body_buffer_size 8m;
                proxy_pass http://127.0.0.1:{ORIGIN_PORT}/size;
                proxy_pass_request_body off;
                proxy_set_header Content-Length "";
                proxy_set_header X-Size $content_length;
            }}
        }}""")))
    try:
        lab.host.wait_for_port(ORIGIN_PORT)
        yield
    finally:
        process.stop()
