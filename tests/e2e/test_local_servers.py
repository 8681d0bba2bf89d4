"""Passthrough to servers on the edge's own host, and to servers given by name."""
import os

import pytest

from harness import QUICEDGE, quic, wait_until
from harness.clients import NAME
from harness.dns import NameServer
from harness.edge import endpoint
from harness.passthrough import BIG, ECHO, Echo, passing, pool, ready

CHECK = {"interval": "100ms", "timeout": "1s", "fall": 1, "rise": 1}


@pytest.mark.parametrize("driver", ["af_packet", "af_xdp"])
@pytest.mark.threads
def test_one_address_serves_two_servers_on_its_own_host(network, servers, start_edge, client, driver):
    host = network.add_host(network.EDGE, network.EDGE6)
    servers.ngtcp2(host, network.EDGE, port=8443)
    echoes = [servers.echo(host, address, label, 1001)
              for address, label in (("127.0.0.1", "4"), ("::1", "6"))]
    edge = ready(start_edge(
        host=host, dataplane={"driver": driver, "workers": 1 if driver == "af_xdp" else 2}, control=True,
        route=[{"hosts": [f"{name}.{NAME}"], "pool": name} for name in ("files", "a", "b")],
        pool={"files": pool(endpoint(network.EDGE, 8443), health_check=CHECK),
              "a": pool("127.0.0.1:1001", health_check={**CHECK, "host": ECHO, "alpn": ["echo"]}),
              "b": pool("[::1]:1001", health_check=CHECK)}), 3)
    for address in (edge.address, edge.address6):
        assert client.get(edge, "/big", "--quiet", name=f"files.{NAME}", address=address).body == BIG
    rebound = client.get(edge, "--change-local-addr=200ms", "--nat-rebinding", "--delay-stream=600ms",
                         name=f"files.{NAME}")
    assert rebound.body == b"from ngtcp2"
    echo = Echo(client, edge, f"a.{NAME}", f"b.{NAME}")
    assert echo.say("one") == ["4:one", "6:one"]

    edge.upgrade()
    assert edge.old[0].wait() == 0
    assert echo.say("two") == ["4:two", "6:two"]
    assert edge.metric("local_flows") == edge.metric("flows") == 6
    assert edge.metric("opened_flows_total") == 0
    echoes[1].stop()
    wait_until(lambda: edge.metric("backend_up", pool="b") == 0, "the check to fail")
    assert edge.metric("backend_up") == 2


def test_a_local_server_gets_a_proxy_header_and_keeps_its_port_over_an_upgrade(network, start_edge):
    with network.host.socket() as server:
        server.bind(("127.0.0.1", 1001))
        edge = ready(start_edge(control=True, **passing(NAME, "127.0.0.1:1001", proxy_protocol=True,
                                                        idle_timeout="2s")))
        descriptors = edge.descriptors
        caller = quic.Caller(network.client, edge)
        caller.send(flight := quic.initial(quic.crypto_frame(quic.client_hello())))
        got, source = server.recvfrom(2048)
        port = caller.socket.getsockname()[1]
        assert got[12:] == bytes.fromhex(f"2112000c c0000201 c000020a {port:04x} 01bb") + flight
        edge.upgrade()
        assert edge.old[0].wait() == 0
        for reply in (b"", b"\x40" * 1473, b"\x40" * 1472):
            server.sendto(reply, source)
        assert caller.receive() == b"\x40" * 1472
    assert edge.metric("dropped_packets_total", reason="too_big") == 1
    wait_until(lambda: edge.metric("local_flows") == 0 and edge.descriptors <= descriptors,
               "the flow to end")


def test_forged_first_flights_take_a_bounded_number_of_sockets(network, servers, start_edge, client):
    servers.echo(network.host, "127.0.0.1", "echo", 1001)
    edge = ready(start_edge(admission={"max_local_flows": 20}, **passing(ECHO, "127.0.0.1:1001")))
    old = Echo(client, edge, ECHO)
    assert old.say("before") == ["echo:before"]
    hello = quic.crypto_frame(quic.client_hello(name=ECHO.encode()))
    callers = [quic.Caller(network.client, edge) for _ in range(200)]
    for caller in callers:
        caller.send(quic.initial(hello, dcid=os.urandom(8)))
    edge.wait_for_metric("opened_flows_total", 201)
    assert Echo(client, edge,
                ECHO).say("during") == ["echo:during"] and old.say("still") == ["echo:still"]
    assert edge.metric("local_flows") == 20 and edge.metric("evicted_flows_total") == 182


@pytest.mark.threads
def test_servers_follow_dns_and_open_connections_stay(network, servers, make_edge, client):
    servers.echo(servers.host(21), "192.0.2.21", "far", 1001)
    servers.echo(network.host, "127.0.0.1", "near", 1001)
    dns = NameServer(network.host, "app.test. 1 A 192.0.2.21")
    edge = make_edge(dataplane={"workers": 2}, listener=[{"address": f"{network.EDGE}:443"}],
                     **passing(ECHO, "app.test:1001", health_check=CHECK, resolve_interval="100ms"))
    old = Echo(client, ready(edge.start(*dns.launcher)), ECHO)
    assert old.say("1") == ["far:1"]

    dns.zone = "app.test. 1 A 127.0.0.1\napp.test. 1 A 224.0.0.1\napp.test. 1 AAAA 2001:db8::21"
    edge.wait_for_metric("backend_up", server="127.0.0.1:1001")
    assert [Echo(client, edge, ECHO).say("2") for _ in range(4)] == [["near:2"]] * 4
    assert old.say("3") == ["far:3"] and edge.metric("backend_up") == 1
    edge.process.wait_for_log("app.test resolves to [2001:db8::21]:1001")


def test_a_server_on_an_address_that_only_quicedge_has_is_refused_at_start(network, make_edge):
    edge = make_edge(**passing(ECHO, f"{network.EDGE}:8443"))
    done = network.host.run(QUICEDGE, "run", "-c", edge.file, check=False)
    assert done.returncode == 1 and "only quicedge answers for" in done.stderr
