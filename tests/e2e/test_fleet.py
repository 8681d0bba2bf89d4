"""Fleets as the examples set them up, in routed racks and with real BIRD."""
import os
import re
import signal
import threading

import pytest

from harness import PATIENCE, PEERS, ROOT, wait_until
from harness.clients import Client, peer
from harness.h3 import Frames
from harness.racks import OUTSIDE, OUTSIDE6, SERVICE, SERVICE6, Racks, example

BIRD = ROOT / "examples/bird"
PARTS = [os.urandom(200_000) for _ in range(8)]
BODY = b"".join(PARTS)


def start_bird(host, text):
    file, control = (host.folder / f"{host.name}.{kind}" for kind in ("conf", "ctl"))
    file.write_text(text)
    host.start(*peer("bird", "usr/sbin/bird"), "-f", "-c", file, "-s", control).wait_for_log("Started")
    return control


class Downloads:
    """Each gets one more of PARTS at each step(), and keeps running until finish()."""

    def __init__(self, fleet, count):
        self.fleet, self.done = fleet, 0
        self.gates = fleet.gates = [threading.Event() for _ in PARTS]
        self.names = [os.urandom(4).hex() for _ in range(count)]
        self.fetches = [fleet.client.start(fleet.any, f"/{name}", "--quiet", "--timeout=60s",
                                           address=address)
                        for name, address in zip(self.names, [SERVICE, SERVICE6] * count)]
        self.step()

    def step(self):
        self.gates[self.done].set()
        self.done += 1
        size = self.done * len(PARTS[0])
        wait_until(lambda: all(sum(file.stat().st_size for file in fetch.downloads.iterdir()) >= size
                               for fetch in self.fetches), f"part {self.done} of every download")

    def take_those_of(self, rack):
        paths = [request.path[1:] for request in self.fleet.origins[rack].requests]
        taken = [fetch for name, fetch in zip(self.names, self.fetches) if name in paths]
        self.fetches = [fetch for fetch in self.fetches if fetch not in taken]
        return taken

    def finish(self):
        for gate in self.gates:
            gate.set()
        assert self.fetches and all(fetch.wait().body == BODY for fetch in self.fetches)


class Fleet(Racks):
    """An instance's rack is also its server ID."""

    def __init__(self, network, start_edge, start_backend, client):
        super().__init__(network)
        self.start_edge, self.start_backend = start_edge, start_backend
        self.client = Client(self.outside, client.authority, client.certificate)
        self.edges, self.origins, self.gates, self.next_hops = {}, {}, [], 0
        (network.folder / "edge.secret").write_text("5a" * 32)
        start_bird(self.router, (BIRD / "router.conf").read_text().replace("192.0.2.0/24", "10.0.0.0/16")
                   .replace("2001:db8::/64", "2001:db8::/32"))

    @property
    def any(self):
        return next(iter(self.edges.values()))

    def _respond(self, _):
        def parts(gates):
            for gate, part in zip(gates, PARTS):
                gate.wait(4 * PATIENCE)
                yield part
        return 200, {"Content-Length": len(BODY)}, parts(self.gates)

    def start(self, rack, sections):
        host = self.add(rack)
        if "web" in sections["pool"]:
            self.origins[rack] = self.start_backend(self._respond, host=host, port=8080)
        for key, addresses in self.dataplane(rack).items():
            if key in sections["dataplane"]:
                sections["dataplane"][key] = addresses
        sections["dataplane"]["workers"] = 2
        sections["cluster"]["server_id"] = rack
        self.edges[rack] = self.start_edge(host=host, address=SERVICE, control=True, **sections)
        return self.edges[rack]

    def announce(self, rack):
        edge = self.edges[rack]
        text = (BIRD / "bird.conf").read_text()
        for subnet, ours in zip(("192.0.2.", "2001:db8::"), self.addresses(rack, "")):
            text = text.replace(subnet, ours)
        edge.host.start(BIRD / "announce-when-ready", f"127.0.0.1:{edge.admin_port}",
                        "-s", start_bird(edge.host, text),
                        env={"PATH": f"{PEERS}/bird/usr/sbin:{os.environ['PATH']}"})
        self.next_hops += 1

    def stop(self, rack, how):
        self.edges[rack].process.send_signal(how)
        self.next_hops -= 1

    def wait_for_routes(self):
        def hops(family, address):
            return self.router.run("ip", family, "route", "show", address).stdout.count("via")
        wait_until(lambda: hops("-4", SERVICE) == hops("-6", SERVICE6) == self.next_hops, "the routes")

    def rehash(self):
        for family in (4, 6):
            self.router.sysctl(f"net/ipv{family}/fib_multipath_hash_policy", 0)

    def total(self, metric, *racks, **labels):
        return sum(self.edges[rack].metric(metric, **labels) for rack in racks)


@pytest.fixture
def fleet(network, start_edge, start_backend, client):
    return Fleet(network, start_edge, start_backend, client)


def kill_one(fleet, rack):
    downloads = Downloads(fleet, 24)
    lost = downloads.take_those_of(rack)
    fleet.edges[rack].process.stop(signal.SIGKILL)
    fleet.wait_for_routes()
    downloads.finish()
    assert lost and all(fetch.body != BODY for fetch in lost)


@pytest.mark.long
def test_in_one_tier_downloads_outlive_every_change_and_a_kill_costs_only_its_own(fleet):
    def cluster(rack, members):
        peers = [{"server_id": each, "address": fleet.addresses(each)[0]} for each in members]
        return {**example("fleet.toml")["cluster"], "server_id": rack, "peers": peers}

    def join(rack, members):
        fleet.start(rack, {**example("fleet.toml"), "cluster": cluster(rack, members)})
        fleet.announce(rack)

    for rack in (1, 2):
        join(rack, (1, 2))
    fleet.wait_for_routes()
    downloads = Downloads(fleet, 16)
    assert {request.headers["X-Forwarded-For"] for origin in fleet.origins.values()
            for request in origin.requests} == {OUTSIDE, OUTSIDE6}
    assert fleet.total("peer_packets_total", 1, 2) == 0

    assert all(fleet.edges[rack].reload(cluster=cluster(rack, (1, 2, 3))) for rack in (1, 2))
    join(3, (1, 2, 3))
    fleet.wait_for_routes()
    downloads.step()
    fleet.edges[1].upgrade()
    downloads.step()
    fleet.rehash()
    downloads.step()
    assert fleet.total("peer_packets_total", 1, 2, 3) > 0
    fleet.stop(2, signal.SIGTERM)
    fleet.wait_for_routes()
    downloads.step()
    downloads.finish()
    assert fleet.edges[2].process.wait(PATIENCE) == 0
    assert fleet.total("stateless_resets_total", 3) == 0

    for family in (4, 6):
        fleet.router.sysctl(f"net/ipv{family}/fib_multipath_hash_policy", 1)
    fleet.next_hops -= 1
    kill_one(fleet, 3)


@pytest.mark.long
def test_in_two_tiers_downloads_outlive_every_change_and_a_kill_costs_only_its_own(fleet):
    def pool(backends):
        servers = [{"address": f"{fleet.addresses(rack)[0]}:443", "server_id": rack}
                   for rack in backends]
        return {"backends": {**example("fleet-front.toml")["pool"]["backends"], "servers": servers}}

    def add_backend(rack):
        sections = example("fleet-backend.toml")
        sections["cluster"]["tunnel_from"] = ["10.0.0.0/22"]
        fleet.start(rack, sections)

    def add_front(rack, backends):
        # The front's Retry is good at the backend, which shares the secret.
        front = fleet.start(rack, {**example("fleet-front.toml"), "pool": pool(backends),
                                   "certificate": None, "admission": {"retry": "always"}})
        front.wait_for_metric("backend_up", len(backends))
        fleet.announce(rack)

    for rack in (4, 5):
        add_backend(rack)
    for rack in (1, 2):
        add_front(rack, (4, 5))
    fleet.wait_for_routes()
    downloads = Downloads(fleet, 16)
    mover = fleet.client.start(fleet.any, "--change-local-addr=200ms", "--timeout=60s")
    wait_until(lambda: re.search(r"frm rx .* PATH_RESPONSE", mover.log), "the client to migrate")
    assert mover.saw_retry and fleet.total("retries_total", 4, 5) == 0
    downloads.fetches.append(mover)

    add_backend(6)
    assert all(fleet.edges[rack].reload(pool=pool((4, 5, 6))) for rack in (1, 2))
    add_front(3, (4, 5, 6))
    fleet.wait_for_routes()
    downloads.step()
    for rack in (1, 4):
        fleet.edges[rack].upgrade()
    downloads.step()
    fleet.edges[2].process.stop(signal.SIGKILL)
    fleet.next_hops -= 1
    fleet.wait_for_routes()
    downloads.step()
    fleet.rehash()
    downloads.step()
    assert fleet.total("routed_ids_total", 1, 3, by="quic_lb") > 0
    fleet.stop(3, signal.SIGTERM)
    assert fleet.edges[1].command("server", "drain", "backends", fleet.addresses(5)[0]).returncode == 0
    fleet.edges[5].process.send_signal(signal.SIGTERM)
    fleet.wait_for_routes()
    downloads.step()
    downloads.finish()
    assert [fleet.edges[rack].process.wait(PATIENCE) for rack in (3, 5)] == [0, 0]

    kill_one(fleet, 6)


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
