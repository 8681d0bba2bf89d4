"""QUIC passed through to servers that we did not write."""
import os
import select
import signal
import threading
from types import SimpleNamespace

import pytest

from harness import PATIENCE, QUICEDGE, V2, quic, wait_until
from harness.clients import NAME
from harness.edge import quicedge
from harness.frames import Frame, Wire
from harness.passthrough import BIG, ECHO, Echo, passing, pool, ready

NGTCP2, CADDY = f"ngtcp2.{NAME}", f"caddy.{NAME}"
CONNECTION_REFUSED = 2


def first_datagram(network, client, name):
    """A whole first flight, as gtlsclient sends it."""
    with network.client.socket() as trap:
        trap.bind((network.CLIENT, 0))
        fetch = client.start(SimpleNamespace(address=network.CLIENT, port=trap.getsockname()[1]),
                             name=name)
        datagram = trap.recv(2048)
        fetch.process.stop()
    return datagram


@pytest.mark.parametrize("forward", ["nat", "dsr"])
@pytest.mark.long
def test_one_listener_serves_four_kinds_of_server_by_name(forward, network, servers, start_edge, client):
    direct = forward == "dsr"
    hosts = [servers.host(number, direct) for number in (21, 22, 23)]
    for address in [network.EDGE, network.EDGE6] if direct else ["192.0.2.21"]:
        servers.ngtcp2(hosts[0], address)
    servers.caddy(hosts[1], [network.EDGE, f"[{network.EDGE6}]"] if direct else ["[2001:db8::22]"])
    servers.echo(hosts[2], network.EDGE if direct else "192.0.2.23", "echo")
    edge = ready(start_edge(
        dataplane={"workers": 3}, admission={"retry": "always"},
        route=[{"hosts": [NGTCP2], "pool": "ngtcp2"}, {"hosts": [CADDY], "pool": "caddy"},
               {"alpn": ["echo"], "pool": "echo"}, {"respond": {"body": "from quicedge"}}],
        pool={"ngtcp2": pool("192.0.2.21:443", forward=forward),
              "caddy": pool("[2001:db8::22]:443", forward=forward),
              "echo": pool("192.0.2.23:443", forward=forward)}), 3)

    for address, own in ((network.EDGE, network.CLIENT), (network.EDGE6, network.CLIENT6)):
        passed = client.get(edge, name=CADDY, address=address)
        assert passed.body.decode() == f"from caddy to {own if direct else network.EDGE6}"
        assert not passed.saw_retry
        assert client.get(edge, "/big", "--quiet", name=NGTCP2, address=address).body == BIG
        terminated = client.get(edge, address=address)
        assert terminated.body == b"from quicedge" and terminated.saw_retry
    assert Echo(client, edge, NAME).say("hello") == ["echo:hello"]
    for name, text in ((NGTCP2, "from ngtcp2"), (CADDY, "from caddy"), (NAME, "from quicedge")):
        assert text in client.chromium(edge, name=name)
    assert (edge.metric("forwarded_packets_total", to="client") == 0) == direct


@pytest.mark.parametrize("forward", ["nat", "dsr"])
@pytest.mark.threads
def test_the_servers_own_retry_and_versions_pass_and_a_rebinding_survives(
        forward, network, servers, start_edge, client):
    direct = forward == "dsr"
    host = servers.host(21, direct)
    server = servers.ngtcp2(host, network.EDGE if direct else "192.0.2.21", "--validate-addr",
                            "--preferred-versions=v2,v1")
    edge = ready(start_edge(dataplane={"workers": 3},
                            **passing(NGTCP2, "192.0.2.21:443", forward=forward)))

    for scid in ([], ["--scid="]):
        fetch = client.get(edge, "--version=v1", "--available-versions=v2,v1", *scid, name=NGTCP2)
        assert (fetch.body, fetch.saw_retry, fetch.version) == (b"from ngtcp2", True, V2)
    assert edge.metric("retries_total") == 0 and edge.metric("opened_flows_total") == 2

    fetches = [client.start(edge, "--change-local-addr=300ms", "--nat-rebinding", "--delay-stream=1s",
                            name=NGTCP2) for _ in range(6)]
    assert [fetch.wait().body for fetch in fetches] == [b"from ngtcp2"] * 6
    assert edge.metric("routed_ids_total", by="table") >= 6
    assert "PATH_CHALLENGE" in server.process.log  # a client may be done before it answers

    # Our sets say what is let in. We cannot convert a flight that we only pass on.
    assert edge.reload(versions={"acceptable": ["v2"]})
    fetch = client.get(edge, "--version=v1", "--preferred-versions=v2,v1", name=NGTCP2)
    assert (fetch.body, fetch.saw_version_negotiation, fetch.version) == (b"from ngtcp2", True, V2)


def test_two_connections_from_one_port_go_to_different_pools(servers, start_edge, client):
    host = servers.host(21)
    servers.echo(host, "192.0.2.21", "a", 1001)
    servers.echo(host, "192.0.2.21", "b", 1002)
    edge = ready(start_edge(
        dataplane={"workers": 3}, certificate=None,
        route=[{"hosts": [f"{name}.{NAME}"], "pool": name} for name in "ab"],
        pool={"a": pool("192.0.2.21:1001"), "b": pool("192.0.2.21:1002")}), 2)
    echo = Echo(client, edge, f"a.{NAME}", f"b.{NAME}", f"a.{NAME}")
    for word in ("one", "two", "three"):
        assert echo.say(word) == [f"a:{word}", f"b:{word}", f"a:{word}"]
    assert edge.metric("flows") == 2


@pytest.mark.parametrize("check", [{}, {"host": ECHO, "alpn": ["echo"]}], ids=["versions", "handshake"])
@pytest.mark.threads
@pytest.mark.long
def test_checks_and_drains_steer_new_connections_and_leave_live_ones(check, servers, start_edge, client):
    host = servers.host(21)
    first = servers.echo(host, "192.0.2.21", "first", 1001)
    check = {"interval": "100ms", "timeout": "500ms", "fall": 2, **check}
    edge = start_edge(dataplane={"workers": 3}, **passing(
        ECHO, "192.0.2.21:1001", "192.0.2.21:1002", "192.0.2.99:1003", health_check=check))
    edge.process.wait_for_log("is down", 2)
    assert edge.metric("backend_up") == edge.metric("backend_up", server="192.0.2.21:1001") == 1
    old = [Echo(client, edge, ECHO) for _ in range(4)]
    assert [echo.say("1") for echo in old] == [["first:1"]] * 4

    second = servers.echo(host, "192.0.2.21", "second", 1002)
    ready(edge, 2)
    for drained in ([{"address": "192.0.2.21:1001", "weight": 0}], []):
        assert edge.reload(**passing(ECHO, *drained, "192.0.2.21:1002", health_check=check))
        assert [Echo(client, edge, ECHO).say("2") for _ in range(4)] == [["second:2"]] * 4
        assert [echo.say("3") for echo in old] == [["first:3"]] * 4
    assert edge.metric("flows", server="192.0.2.21:1001") == 4

    second.stop()
    wait_until(lambda: edge.metric("backend_up") == 0, "the check to fail")
    assert client.get(edge, name=ECHO).close_code == CONNECTION_REFUSED
    assert edge.metric("refused_flows_total", reason="no_server") >= 1

    edge.process.send_signal(signal.SIGTERM)
    edge.process.wait_for_log("Draining")
    assert old[0].say("4") == ["first:4"] and first.poll() is None


@pytest.mark.parametrize("driver", ["af_packet", "af_xdp"])
def test_nat_goes_through_a_gateway_from_several_addresses(driver, network, servers, start_edge, client):
    router = servers.host(21)
    router.ip("address add 198.51.100.7/32 dev lo")
    router.sysctl("net/ipv4/conf/all/arp_ignore", 1)
    server = servers.ngtcp2(router, "198.51.100.7", port=8443)
    sources = ["192.0.2.31", "192.0.2.32"]
    edge = ready(start_edge(
        dataplane={"driver": driver, "gateway": "192.0.2.21", "source_addresses": sources},
        **passing(NGTCP2, "198.51.100.7:8443")))

    def both_were_used():
        assert client.get(edge, name=NGTCP2).body == b"from ngtcp2"
        return all(f"remote=[{source}]" in server.process.log for source in sources)
    wait_until(both_were_used, "both source addresses")


def test_quic_lb_ids_of_every_kind_find_their_server_with_no_handshake(network, servers, start_edge):
    """The IDs and the key are the draft's test vectors."""
    (network.folder / "lb.key").write_text("8f95f09245765f80256934e50c66207f\n")
    kinds = [("c4605e", 4, None, "07c4605e4504cc4f"),
             ("ed793a51d49b8f5fab65", 5, "lb.key", "2fcc381bc74cb4fbad2823a3d1f8fed2"),
             ("ed793a51d49b8f5f", 8, "lb.key", "504dd2d05a7b0de9b2b9907afb5ecf8cc3")]
    host = servers.host(21)
    pools, sockets = {}, []
    for config, (server_id, nonce, key, _) in enumerate(kinds):
        sockets.append(host.socket())
        sockets[-1].bind(("192.0.2.21", 2000 + config))
        pools[f"p{config}"] = pool(
            {"address": f"192.0.2.21:{2000 + config}", "server_id": server_id},
            quic_lb=[{"config_id": config, "server_id_length": len(server_id) // 2,
                      "nonce_length": nonce, "key_file": key}])
    edge = ready(start_edge(dataplane={"workers": 3}, pool=pools), 3)

    for server, (*_, connection_id) in zip(sockets, kinds):
        with network.client.socket() as sender:
            packet = b"\x40" + bytes.fromhex(connection_id) + os.urandom(40)
            sender.sendto(packet, (edge.address, edge.port))
            received, source = server.recvfrom(2048)
            assert received == packet
            server.sendto(b"\x40reply", source)
            assert sender.recvfrom(2048) == (b"\x40reply", (edge.address, edge.port))


def test_a_flood_of_forged_initials_shuts_out_no_kind_of_route(network, servers, start_edge, client):
    host = servers.host(21)
    servers.echo(host, "192.0.2.21", "echo", 1001)
    sink = host.socket()
    sink.bind(("192.0.2.21", 1002))
    edge = ready(start_edge(
        # More than a receive queue holds, so that a busy machine evicts no flow before its reply.
        admission={"max_unanswered_flows": 10_000, "max_half_open": 256},
        route=[{"hosts": [ECHO], "pool": "echo"}, {"hosts": [NGTCP2], "pool": "sink"},
               {"respond": {"body": "ok"}}],
        pool={"echo": pool("192.0.2.21:1001"), "sink": pool("192.0.2.21:1002")}), 2)
    old = Echo(client, edge, ECHO)
    assert old.say("before") == ["echo:before"]

    wire = Wire(network.client, "eth0")
    mac = network.host.run("cat", "/sys/class/net/eth0/address").stdout
    forged = Frame("192.0.2.77", edge.address, to_mac=bytes.fromhex(mac.replace(":", "")))
    frames = [bytes(forged.but(payload=first_datagram(network, client, name)))
              for name in (NGTCP2, NAME)]
    done = threading.Event()

    def flood():
        for port in range(1_000_000):
            frame = frames[port % 2]
            wire.send(frame[:34] + (2000 + port % 60000).to_bytes(2, "big") + frame[36:])
            if port % 50 == 0 and done.wait(0.005):
                return
            if port % 500 == 0:  # no faster than a slow build can read, or the queue would overflow
                edge.wait_for_metric("received_packets_total", port - 500)

    flooder = threading.Thread(target=flood)
    flooder.start()
    try:
        edge.wait_for_metric("evicted_flows_total")
        assert Echo(client, edge, ECHO).say("during") == ["echo:during"]
        fetch = client.get(edge)
        assert fetch.body == b"ok" and fetch.saw_retry
        assert old.say("still") == ["echo:still"]
        assert edge.metric("unanswered_flows") <= 10_000
    finally:
        done.set()
        flooder.join(PATIENCE)
    assert select.select([sink], [], [], 0)[0] and sink.recv(2048) == frames[0][42:]


def test_nat_from_an_address_of_the_host_is_refused_at_start(network, make_edge):
    network.host.ip(f"address add {network.EDGE}/24 dev eth0")
    edge = make_edge(**passing(ECHO, "192.0.2.21:443"))
    done = network.host.run(QUICEDGE, "run", "-c", edge.file, check=False)
    assert done.returncode == 1 and "dataplane.source_addresses" in done.stderr


@pytest.fixture
def direct_front(start_edge, secret_file):
    """Starts an edge that sends everything to 192.0.2.21 for direct return."""
    def start(admission, shares_secret=False):
        server = {"address": "192.0.2.21:443", "server_id": 1 if shares_secret else None}
        return ready(start_edge(
            cluster={"secret_file": secret_file("a")}, admission=admission, route=[{"pool": "quic"}],
            pool={"quic": pool(server, forward="dsr", shares_secret=shares_secret)}))
    return start


def test_unanswered_flows_turn_retry_on_for_servers_that_share_the_secret(servers, direct_front, load):
    servers.host(21, direct=True)
    edge = direct_front({"max_unanswered_flows": 1000}, shares_secret=True)
    result = load(edge, "--seconds", 1, "--rate", 6000, "flood", "initial", "--distinct", 6000)
    assert result["right"] > result["sent"] / 2 and edge.metric("evicted_flows_total") == 0


def test_prefix_rate_holds_for_servers_that_share_the_secret(servers, direct_front, network):
    servers.host(21, direct=True)
    edge = direct_front({"retry": "always", "prefix_rate": 5}, shares_secret=True)
    hello = quic.crypto_frame(quic.client_hello())
    callers = [quic.Caller(network.client, edge) for _ in range(100)]
    retries = [caller.ask(quic.initial(hello)) for caller in callers]
    for caller, retry in zip(callers, retries):
        caller.send(quic.initial(hello, dcid=retry.scid, token=retry.token))
    wait_until(lambda: edge.metric("opened_flows_total") + edge.metric(
        "refused_connections_total", bound="prefix_rate") == 100, "every answer")
    assert 5 <= edge.metric("opened_flows_total") <= 5 + 5 * edge.metric("uptime_seconds")


def test_forged_direct_return_flows_give_way_to_real_ones(servers, direct_front, network, client):
    servers.echo(servers.host(21, direct=True), network.EDGE, "echo")
    edge = direct_front({"max_flows": 100})
    old = [Echo(client, edge, ECHO) for _ in range(3)]
    assert [echo.say("1") for echo in old] == [["echo:1"]] * 3
    hello = quic.crypto_frame(quic.client_hello())
    for port in range(20_000, 20_400):
        caller = quic.Caller(network.client, edge, ("0.0.0.0", port))
        caller.send(quic.initial(hello))
        caller.send(b"\x40" + bytes(40))
    edge.wait_for_metric("opened_flows_total", 403)
    assert edge.metric("unanswered_flows") == 0 and edge.metric("flows") == 100
    assert Echo(client, edge, ECHO).say("2") == ["echo:2"]
    assert [echo.say("3") for echo in old] == [["echo:3"]] * 3


def test_one_prefix_cannot_hold_all_the_flows(servers, start_edge, client):
    servers.echo(servers.host(21), "192.0.2.21", "echo")
    edge = ready(start_edge(admission={"prefix_flows": 2}, **passing(ECHO, "192.0.2.21:443")))
    assert [Echo(client, edge, ECHO).say("1") for _ in range(3)] == [["echo:1"]] * 3
    wait_until(lambda: edge.metric("unanswered_flows") == 1, "the third to stay evictable")


@pytest.mark.parametrize("check", [{}, {"host": ECHO, "alpn": ["echo"]}], ids=["versions", "handshake"])
def test_direct_return_checks_go_to_the_address_that_clients_use(check, servers, network, start_edge):
    for number, bound in ((21, network.EDGE), (22, "192.0.2.22"), (23, network.EDGE)):
        servers.echo(servers.host(number, direct=True), bound, "echo")
    edge = start_edge(dataplane={"source_addresses": ["192.0.2.9"]}, **passing(
        ECHO, *(f"192.0.2.{number}:443" for number in (21, 22, 23)), forward="dsr",
        health_check={"interval": "100ms", "timeout": "1s", **check}))
    edge.process.wait_for_log("192.0.2.22:443 is down")
    wait_until(lambda: [edge.metric("backend_up", server=f"192.0.2.{number}:443")
                        for number in (21, 22, 23)] == [1, 0, 1], "the other two to pass")


@pytest.mark.unsanitized("it measures resident memory")
def test_reloads_that_replace_every_server_keep_old_flows_and_no_old_server(servers, start_edge, client):
    servers.echo(servers.host(21), "192.0.2.21", "echo")
    edge = ready(start_edge(dataplane={"workers": 2}, **passing(ECHO, "192.0.2.21:443")))
    echo, sizes = Echo(client, edge, ECHO), []
    assert echo.say("1") == ["echo:1"]
    for turn in range(60):
        assert edge.reload(**passing(ECHO, *(f"10.{turn}.{n}.1:443" for n in range(250))))
        sizes.append(edge.resident_bytes)
    assert echo.say("2") == ["echo:2"]
    assert sizes[-1] - max(sizes[:15]) < 3 << 20, sizes


@pytest.mark.parametrize("keys, route, message", [
    ('servers = ["app.example"]', "", "pool.p.servers"),
    ('servers = ["0.0.0.0:443"]', "", "a wildcard or multicast address"),
    ('servers = ["192.0.2.10:443"]', "", "our own address"),
    ('servers = ["[2001:db8::21]:443"]', "", "add an IPv6 one"),
    ('servers = ["192.0.2.21:853"]\nforward = "dsr"', "", "only NAT changes the port"),
    ('servers = ["192.0.2.21:443"]\nforward = "dsr"\nhealth_check = {}', "", "source_addresses"),
    ('servers = ["192.0.2.21:443"]\nshares_secret = true', "", "no secret to share"),
    ('servers = [{ address = "192.0.2.21:443", server_id = 1 }]', "", "does not route by connection ID"),
    ('servers = [{ address = "192.0.2.21:443", server_id = 256 }]\n'
     'quic_lb = { config_id = 0, server_id_length = 1, nonce_length = 4 }', "", "one that fits"),
    ('servers = ["192.0.2.21:443"]\n'
     'quic_lb = { config_id = 0, server_id_length = 10, nonce_length = 10 }', "", "over 19 bytes"),
    ('servers = ["192.0.2.21:443"]\ntls = true', "", "unknown key"),
    ('servers = ["192.0.2.21:443"]', 'path_prefix = "/a"', "sees no requests"),
    ('servers = ["192.0.2.21:443"]', '[[route]]\npool = "p"', "already takes"),
])
def test_check_says_what_is_wrong_with_a_pool(keys, route, message, tmp_path):
    (tmp_path / "edge.toml").write_text(
        '[dataplane]\ndriver = "tap"\ndevice = "tap0"\n[[listener]]\naddress = "192.0.2.10:443"\n'
        f'[[route]]\npool = "p"\n{route}\n[pool.p]\nprotocol = "quic"\n{keys}\n')
    done = quicedge("check", "-c", tmp_path / "edge.toml")
    assert done.returncode == 2 and message in done.stderr and done.stderr.count("error:") == 1
