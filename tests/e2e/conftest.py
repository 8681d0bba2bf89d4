"""Fixtures. A typical test:

    def test_a_page_comes_from_the_backend(start_edge, start_backend, client):
        backend = start_backend("hello")
        edge = start_edge(**backend.sections, versions={"prefer": "server"})
        assert client.get(edge, "/", "--version=v1").body == b"hello"
"""
import json
import os
import tempfile
from pathlib import Path

import pytest

from harness import LOAD, PATIENCE, is_sanitized
from harness.backends import HttpBackend
from harness.clients import NAME, Client
from harness.edge import Edge
from harness.network import Network
from harness.origin import Origin
from harness.passthrough import Servers
from harness.pki import Authority, Certificate
from harness.tcp import FRAMES


def pytest_runtest_setup(item):
    for marker in item.iter_markers("unsanitized"):
        if is_sanitized():
            pytest.skip(f"under a sanitizer: {marker.args[0]}")


@pytest.fixture(autouse=True)
def sanitizer_reports(monkeypatch):
    """A report fails the test, whichever process makes it and whatever status the test expects."""
    with tempfile.TemporaryDirectory(prefix="quicedge-reports.") as folder:
        os.chmod(folder, 0o1777)  # an edge may have become another user
        for name in ("ASAN_OPTIONS", "UBSAN_OPTIONS", "TSAN_OPTIONS"):
            monkeypatch.setenv(name, f"{os.environ.get(name, '')}:log_path={folder}/report")
        yield Path(folder)
        if reports := [file.read_text(errors="replace") for file in Path(folder).iterdir()]:
            print(*reports, sep="\n")  # pytest shows only the first fixture that fails
            pytest.fail("a sanitizer has reported", pytrace=False)


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("pki"))


@pytest.fixture(scope="session")
def certificate(authority):
    return authority.issue(NAME, f"*.{NAME}")


@pytest.fixture
def network(tmp_path):
    assert os.geteuid() == 0, "network namespaces need root; scripts/test uses sudo"
    made = Network(tmp_path)
    yield made
    made.close()


@pytest.fixture
def client(network, authority, certificate):
    return Client(network.client, authority, certificate)


@pytest.fixture
def make_edge(network, certificate):
    """Makes an Edge without starting it. One that crashes, or does not stop cleanly, fails the test."""
    edges = []

    def make(**options):
        edges.append(Edge(network, certificate, **options))
        return edges[-1]

    yield make
    # A test that has itself waited for the process has checked its status too.
    running = [edge for edge in edges if edge.process and edge.process.returncode is None]
    statuses = [edge.stop() for edge in running]
    for edge in edges:
        for process in edge.old[-3:]:
            print(f"--- log of an old process\n{process.log[-2000:]}")
        if edge.process:
            print(f"--- log of {edge.file}\n{edge.log[-8000:]}")
    assert statuses == [0] * len(running)


@pytest.fixture
def start_edge(make_edge):
    return lambda **options: make_edge(**options).start()


@pytest.fixture(params=FRAMES, ids="HTTP{}".format)
def version(request):
    """Runs the test with a client of each version of HTTP."""
    return request.param


@pytest.fixture
def frames(version, client, make_edge):
    """frames(edge) connects in that version. frames(**sections) starts the `edge` first."""
    connections = []

    def connect(edge=None, address=None, **sections):
        edge = edge or make_edge(tcp=version != "3", **sections).start()
        connections.append(FRAMES[version](client, edge, address=address))
        connections[-1].edge = edge
        return connections[-1]

    yield connect
    for connection in connections if version != "3" else []:
        connection.close()


@pytest.fixture
def start_backend(network):
    backends = []

    def start(answer="hello", host=None, port=0, protocol="http1"):
        backends.append(HttpBackend(host or network.host, answer, port, protocol))
        return backends[-1]

    yield start
    for backend in backends:
        backend.stop()


@pytest.fixture
def servers(network, certificate):
    return Servers(network, certificate)


@pytest.fixture
def origin(network):
    made = Origin(network.host)
    yield made
    made.close()


@pytest.fixture
def load(network):
    """Runs the benchmarks' load generator, and returns its JSON."""
    def run(edge, *arguments):
        mac = edge.host.run("cat", "/sys/class/net/eth0/address").stdout.strip()
        done = network.client.run(LOAD, "--interface", "eth0", "--target", f"{edge.address}:443",
                                  "--target-mac", mac, "--name", NAME, *arguments, timeout=4 * PATIENCE)
        return json.loads(done.stdout.splitlines()[-1])
    return run


@pytest.fixture(scope="session")
def long_chain(authority, certificate, tmp_path_factory):
    """The usual leaf and key, in a chain of over 10 KB."""
    fillers = [authority.issue(*(f"name-{i}.filler.test" for i in range(170))) for _ in range(3)]
    chain = tmp_path_factory.mktemp("pki") / "long.pem"
    chain.write_text("".join(each.chain.read_text() for each in (certificate, *fillers)))
    return Certificate(chain, certificate.key)


@pytest.fixture
def secret_file(tmp_path):
    """secret_file("b", "a") has two secrets, each one hex digit repeated."""
    def write(*digits):
        path = tmp_path / f"{''.join(digits)}.secret"
        path.write_text("".join(f"{digit * 64}\n" for digit in digits))
        return path

    return write
