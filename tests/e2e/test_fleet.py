"""Front instances ahead of terminating ones, as the examples set them up, with real BIRD."""
import os
import re
import signal
import threading
import tomllib
from http.server import BaseHTTPRequestHandler

import pytest

from harness import PATIENCE, PEERS, ROOT, wait_until
from harness.clients import Client, peer
from harness.h3 import Frames
from harness.network import Namespace

EXAMPLES = ROOT / "examples"
SERVICE, SERVICE6 = "203.0.113.10", "2001:db8:5::10"
BODY = os.urandom(1 << 20)


def example(name):
    sections = tomllib.loads((EXAMPLES / name).read_text())
    return {key: value for key, value in sections.items() if key not in ("admin", "certificate")}


class Halfway(BaseHTTPRequestHandler):
    """Sends half of BODY, and the rest when the server's gate opens."""

    def do_GET(self):
        self.server.requests.append(self.headers)
        self.send_response(200)
        self.send_header("Content-Length", len(BODY))
        self.end_headers()
        self.wfile.write(BODY[:len(BODY) // 2])
        self.server.gate.wait(PATIENCE)
        self.wfile.write(BODY[len(BODY) // 2:])

    def log_message(self, *_):
        pass


def start_bird(host, text):
    file, control = (host.folder / f"{host.name}.{kind}" for kind in ("conf", "ctl"))
    file.write_text(text)
    host.start(*peer("bird", "usr/sbin/bird"), "-f", "-c", file, "-s", control).wait_for_log("Started")
    return control


class Fleet:
    """The harness's `client` namespace is the router, and the real client lies beyond it."""

    def __init__(self, network, start_edge, start_backend):
        self.router, self.gate = network.client, threading.Event()
        (network.folder / "edge.secret").write_text("5a" * 32)
        self.outside = Namespace(network.folder)
        network.namespaces.append(self.outside)
        self.router.ip(f"link add wan type veth peer name eth0 netns {self.outside.name}",
                       "link set wan up", "address add 198.51.100.1/24 dev wan",
                       "address add 2001:db8:7::1/64 dev wan")
        self.outside.ip("link set eth0 up", "address add 198.51.100.2/24 dev eth0",
                        "address add 2001:db8:7::2/64 dev eth0", "route add default via 198.51.100.1",
                        "route add default via 2001:db8:7::1")
        for key in ("ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/fib_multipath_hash_policy",
                    "ipv6/fib_multipath_hash_policy"):
            self.router.sysctl(f"net/{key}", 1)
        # The way back does not depend on the announcement.
        for device in ("all", "eth0"):
            self.router.sysctl(f"net/ipv4/conf/{device}/rp_filter", 0)
        start_bird(self.router, (EXAMPLES / "bird/router.conf").read_text())

        self.origins, self.backends, self.fronts = [], [], []
        for n in (1, 2):
            host = network.add_host()
            origin = start_backend(host=host, port=8080)
            origin.RequestHandlerClass, origin.gate = Halfway, self.gate
            sections = example("fleet-backend.toml")
            sections["listener"][2]["address"] = f"192.0.2.4{n}:443"
            sections["cluster"]["server_id"] = 100 + n
            self.origins.append(origin)
            self.backends.append(start_edge(host=host, **sections))
        for n in (1, 2):
            host = network.add_host(f"192.0.2.2{n}", f"2001:db8::2{n}")
            sections = example("fleet-front.toml")
            sections["dataplane"].update(workers=2,
                                         source_addresses=[f"192.0.2.3{n}", f"2001:db8::3{n}"])
            sections["cluster"]["server_id"] = n
            front = start_edge(host=host, address=SERVICE, certificate=None, **sections)
            front.wait_for_metric("backend_up", 2)
            self.fronts.append(front)
            text = re.sub(r"([.:][23])1;", rf"\g<1>{n};", (EXAMPLES / "bird/bird.conf").read_text())
            host.start(EXAMPLES / "bird/announce-when-ready", f"127.0.0.1:{front.admin_port}",
                       "-s", start_bird(host, text),
                       env={"PATH": f"{PEERS}/bird/usr/sbin:{os.environ['PATH']}"})
        self.wait_for_next_hops(2)

    def wait_for_next_hops(self, count):
        def hops(family, address):
            return self.router.run("ip", family, "route", "show", address).stdout.count("via")
        wait_until(lambda: hops("-4", SERVICE) == hops("-6", SERVICE6) == count, f"{count} next hops")

    def requests(self):
        return [request for origin in self.origins for request in origin.requests]


@pytest.mark.long
def test_downloads_outlive_a_front_instance_and_a_clients_migration(
        network, start_edge, start_backend, authority, certificate):
    fleet = Fleet(network, start_edge, start_backend)
    client, service = Client(fleet.outside, authority, certificate), fleet.fronts[0]
    # The front's Retry is good at the backend, which shares the secret.
    assert all(front.reload(admission={"retry": "always"}) for front in fleet.fronts)

    fetches = [client.start(service, "--quiet", "--timeout=30s", address=address)
               for address in [SERVICE, SERVICE6] * 6]
    mover = client.start(service, "--change-local-addr=200ms", "--timeout=30s")
    wait_until(lambda: len(fleet.requests()) == 13, "every download to begin")
    wait_until(lambda: re.search(r"frm rx .* PATH_RESPONSE", mover.log), "the client to migrate")
    assert {r["X-Forwarded-For"] for r in fleet.requests()} == {"198.51.100.2", "2001:db8:7::2"}
    assert mover.saw_retry and sum(backend.metric("retries_total") for backend in fleet.backends) == 0

    survivor, victim = sorted(fleet.fronts, key=lambda front: front.metric("flows"))
    routed = survivor.metric("routed_ids_total", by="quic_lb")
    assert all(fetch.process.poll() is None for fetch in fetches)
    victim.process.stop(signal.SIGKILL)
    fleet.gate.set()
    assert [fetch.wait().body == BODY for fetch in [*fetches, mover]] == [True] * 13
    fleet.wait_for_next_hops(1)
    assert survivor.metric("routed_ids_total", by="quic_lb") > routed
    assert survivor.metric("stateless_resets_total") == 0

    victim.start()
    fleet.wait_for_next_hops(2)


@pytest.fixture
def behind_nat(network, start_edge):
    secret = network.folder / "edge.secret"
    secret.write_text("5a" * 32)
    backends = [start_edge(host=network.add_host(), address=f"192.0.2.4{n}", address6=f"2001:db8::4{n}",
                           cluster={"secret_file": secret, "server_id": n},
                           admission={"retry": "always"}, route=[{"respond": {"body": str(n)}}])
                for n in (1, 2)]
    front = start_edge(
        dataplane={"workers": 3}, cluster={"secret_file": secret, "server_id": 9},
        admission={"retry": "always"}, route=[{"pool": "edges"}],
        pool={"edges": {"protocol": "quic", "shares_secret": True, "servers": [
            {"address": f"192.0.2.4{n}:443", "server_id": n} for n in (1, 2)]}})
    front.wait_for_metric("backend_up", 2)
    return front, backends, secret


def test_behind_nat_connections_outlive_a_migration_a_new_secret_and_a_restart(behind_nat, client):
    front, backends, secret = behind_nat
    moved = client.get(front, "--change-local-addr=200ms", "--delay-stream=600ms")
    assert moved.status == 200 and front.metric("routed_ids_total", by="quic_lb") > 0
    assert moved.saw_retry and front.metric("retries_total") == 0

    connections = [Frames(client, front) for _ in range(4)]
    answers = [connection.get().body for connection in connections]
    secret.write_text("6b" * 32 + "\n" + "5a" * 32)
    assert all(edge.reload() for edge in (front, *backends))
    connections += [Frames(client, front) for _ in range(4)]
    answers += [connection.get().body for connection in connections[4:]]

    front.process.stop(signal.SIGKILL)
    front.start()
    assert [connection.get().body for connection in connections] == answers
    assert set(answers) <= {b"1", b"2"}


def test_a_servers_own_version_negotiation_passes_through(behind_nat, client):
    front, backends, _ = behind_nat
    assert all(edge.reload(versions={"acceptable": ["v1"]}) for edge in backends)
    fetch = client.get(front, "--version=v2", "--preferred-versions=v2,v1")
    assert (fetch.status, fetch.saw_version_negotiation) == (200, True)
    assert front.metric("version_negotiations_total") == 0
    assert sum(edge.metric("version_negotiations_total") for edge in backends) >= 1
