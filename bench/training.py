"""Runs a mixed workload on an instrumented quicedge, which leaves the profile for a release build.

Usage: python3 -m bench.training BUILD_FOLDER

It needs no privileges and no network: the clients come over memif, and the backend is on a Unix
socket. The workload is a site's, and shares no size, mix or concurrency with a benchmark row.
"""
import contextlib
import http.server
import json
import os
import shutil
import signal
import socketserver
import subprocess
import sys
import tempfile
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path

EDGE, QUIC_SERVER = "198.18.0.10", "198.18.255.254:443"
FILES = {f"/{size}": os.urandom(size) for size in (180, 3_100, 27_000, 740_000)}
FIXED = "This page has moved to https://www.site.test/."


class Backend(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        body, chunked = FILES[self.path.partition("?")[0]], self.path.endswith("?chunked")
        self.send_response(200)
        for name, value in (("Content-Type", "text/html; charset=utf-8"), ("ETag", f'"{len(body):x}"'),
                            ("Cache-Control", "max-age=600"), ("Vary", "Accept-Encoding"),
                            ("Transfer-Encoding", "chunked") if chunked else
                            ("Content-Length", str(len(body)))):
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body) if chunked else body)

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        self.do_GET()

    def log_message(self, *_: object) -> None:
        pass


class BackendServer(socketserver.ThreadingUnixStreamServer):
    daemon_threads = True
    request_queue_size = 256

    def handle_error(self, *_: object) -> None:
        """Downloads are abandoned on purpose."""


def site(retry: str) -> str:
    return f"""
        certificate = [{{ chain = "chain.pem", key = "key.pem" }}]
        access_log = {{ path = "/dev/null" }}
        admission = {{ retry = "{retry}" }}
        process = {{ drain_timeout = "0s" }}
        route = [{{ hosts = ["site.test"], respond = {{ body = "{FIXED}" }} }},
                 {{ hosts = ["www.site.test"], pool = "web" }},
                 {{ hosts = ["media.site.test"], pool = "media" }}]
        [pool]
        web = {{ servers = ["unix:backend"] }}
        media = {{ protocol = "quic", servers = ["{QUIC_SERVER}"] }}
        """


FRONT = f"""
    dataplane.source_addresses = "198.18.0.11"
    process.drain_timeout = "0s"
    route = [{{ pool = "far" }}]
    [pool.far]
    protocol = "quic"
    forward = "gue"
    servers = [{{ address = "{QUIC_SERVER}", server_id = 1 }}]
    quic_lb = [{{ config_id = 0, server_id_length = 4, nonce_length = 12, key_file = "lb.key" }}]
    """


@contextlib.contextmanager
def running_edge(program: Path, folder: Path, sections: str) -> Iterator[None]:
    (folder / "edge.toml").write_text(f"""
        dataplane.driver = "memif"
        dataplane.device = "{folder}/memif"
        listener = [{{ address = "{EDGE}:443" }}]
        {sections}""")
    with subprocess.Popen([program, "run", "-c", folder / "edge.toml"], stderr=subprocess.PIPE,
                          text=True) as edge:
        try:
            assert edge.stderr
            said = ""
            while "Ready:" not in said:
                if not (line := edge.stderr.readline()):
                    raise RuntimeError(f"quicedge did not start:\n{said}")
                said += line
            yield
        finally:
            edge.send_signal(signal.SIGINT)
            edge.communicate()
    if edge.returncode != 0:
        raise RuntimeError(f"quicedge ended with status {edge.returncode}")


def load(build: Path, folder: Path, name: str, *arguments: object, seconds: float = 0.5) -> None:
    # As in derive_mac() of dataplane/device/device.cc.
    mac = b"\x02q" + zlib.crc32(f"{folder}/memif {EDGE}".encode()).to_bytes(4)
    command = [build / "bench/load/load", "--memif", folder / "memif", "--target", f"{EDGE}:443",
               "--target-mac", mac.hex(":"), "--name", name, "--seconds", seconds, *arguments]
    # The generator shares code with quicedge, and its counts must stay out of the profile.
    output = subprocess.check_output(list(map(str, command)), text=True,
                                     env=os.environ | {"GCOV_PREFIX": str(folder)})
    result = json.loads(output.splitlines()[-1])
    if not result["right"] and not result.get("body_bytes"):
        raise RuntimeError(f"nothing was served for {arguments}: {result}")


def visit(build: Path, folder: Path) -> None:
    def get(path: str, *arguments: object, seconds: float = 0.5) -> None:
        body = FILES.get(path.partition("?")[0])
        (folder / "expected").write_bytes(body or FIXED.encode())
        load(build, folder, "www.site.test" if body else "site.test", "get", "--path", path,
             "--expect", folder / "expected", "--connections", 10**6, *arguments, seconds=seconds)

    get("/old", "--parallel", 5, "--requests", 2, "--browser-headers", seconds=1)
    get("/old", "--parallel", 3, "--requests", 400, "--streams", 6)
    get("/3100", "--parallel", 6, "--requests", 3, "--resume", "--browser-headers", seconds=1)
    get("/180", "--parallel", 4, "--requests", 150, "--streams", 5, "--browser-headers", seconds=2)
    get("/27000?chunked", "--parallel", 3, "--requests", 40, "--streams", 3)
    get("/180", "--parallel", 3, "--requests", 20, "--upload", 900)
    get("/180", "--parallel", 1, "--requests", 20, "--upload", 600_000, seconds=0.3)
    get("/740000", "--parallel", 3, "--requests", 10, "--streams", 2, seconds=0.3)
    get("/740000", "--parallel", 2, "--requests", 10, "--round-trip", 5, "--loss", 2, "--abandon")
    load(build, folder, "site.test", "--rate", 300_000, "flood", "unknown-version", "--distinct", 500)
    load(build, folder, "media.site.test", "--rate", 500_000, "flows", "--backend", QUIC_SERVER,
         "--distinct", 3000)


def main(build: Path) -> None:
    print("Training the release build")
    shutil.rmtree(build / "profile", ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix="quicedge-") as name:
        folder = Path(name)
        subprocess.run(["openssl", "req", "-x509", "-nodes", "-subj", "/CN=*.site.test", "-newkey", "ec",
                        "-pkeyopt", "ec_paramgen_curve:P-256", "-keyout", "key.pem",
                        "-out", "chain.pem"], cwd=folder, check=True, capture_output=True)
        with BackendServer(str(folder / "backend"), Backend) as backend:
            threading.Thread(target=backend.serve_forever, daemon=True).start()
            with running_edge(build / "quicedge", folder, site(retry="never")):
                visit(build, folder)
            with running_edge(build / "quicedge", folder, site(retry="always")):
                load(build, folder, "site.test", "--rate", 200_000, "flood", "initial",
                     "--distinct", 500)
            backend.shutdown()
        (folder / "lb.key").write_text("07" * 16)
        with running_edge(build / "quicedge", folder, FRONT):
            load(build, folder, "site.test", "--rate", 500_000, "tunnel", "--backend", QUIC_SERVER,
                 "--distinct", 3000)
    (build / "profile/trained").touch()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
