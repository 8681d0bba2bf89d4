"""What real networks and clouds do: local routes, several queues, snooping switches, narrow paths."""
import os
import socket
import tomllib
from ipaddress import ip_address

import pytest

from harness import QUICEDGE, wait_until
from harness.clients import Client
from harness.frames import ICMP, Frame, MemifPeer, Wire, is_answered, udp_to
from harness.h3 import Frames
from harness.mtu import BODY, narrowing_response
from harness.network import Namespace
from harness.relay import Relay

SHARING = ["af_packet", "af_xdp"]


@pytest.mark.parametrize("driver", SHARING)
def test_an_address_that_is_the_hosts_by_a_local_route_is_shared_with_it(start_edge, network, client,
                                                                         driver):
    host = network.add_host("192.0.2.2")
    host.ip("route add local 203.0.113.7 dev eth0 table local")
    network.client.ip("route add 203.0.113.7 via 192.0.2.2")
    edge = start_edge(host=host, address="203.0.113.7", dataplane={"driver": driver})
    assert client.get(edge).body == b"ok"
    with host.socket(kind=socket.SOCK_STREAM) as server, \
            network.client.socket(kind=socket.SOCK_STREAM) as tcp:
        server.bind((edge.address, 22))
        server.listen()
        tcp.connect((edge.address, 22))
    assert host.run("nstat", "-asz", "IcmpOutDestUnreachs").stdout.split()[2] == "0"


def test_af_xdp_serves_every_queue_of_a_nic_that_counts_rx_and_tx_apart(make_edge, network, client,
                                                                        start_backend):
    host = network.add_host(queues=3)
    origin = start_backend(host=host)
    edge = make_edge(host=host, dataplane={"driver": "af_xdp", "workers": 2}, control=True,
                     **origin.sections)
    assert "`ethtool -L eth0 rx 2 tx 2`" in edge.command("doctor").stdout
    for namespace, name in ((host, "eth0"), (network.client, host.port)):
        namespace.run("ethtool", "-L", name, "rx", 2, "tx", 2)
    edge.start()
    assert all(is_answered(network.client, edge.address) for _ in range(40))
    held = Frames(client, edge).open("POST").send(b"x")  # keeps the old process alive
    wait_until(lambda: origin.connections, "the request")
    edge.upgrade()
    assert all(is_answered(network.client, edge.address) for _ in range(40))
    assert edge.old[0].poll() is None and "through the kernel" not in edge.log
    assert held.end().wait().body == b"hello"
    assert edge.status()["dataplane"]["rss"] == "on"


def test_a_full_af_xdp_queue_leaves_buffers_for_the_hosts_frames(start_edge, network):
    edge = start_edge(dataplane={"driver": "af_xdp"})
    assert is_answered(network.client, edge.address)
    with udp_to(network.client, edge.address, 444) as sender, edge.process.stalled():
        for _ in range(12000):
            sender.send(b"more than it has buffers for")
    edge.wait_for_metric("device_dropped_frames_total", 2000, reason="queue_full")
    assert edge.metric("device_dropped_frames_total", reason="no_buffer") == 0


def test_the_log_status_and_metrics_say_what_is_in_force(start_edge, network):
    network.host.ip("link add bridge0 up type bridge mcast_snooping 0")
    for device, mode, driver in (("eth0", "native", "veth"), ("bridge0", "generic", "bridge")):
        edge = start_edge(dataplane={"driver": "af_xdp", "device": device}, control=True)
        summary = (f"af_xdp on {driver}, MTU 1500, {mode} XDP, zero-copy off, RSS off, "
                   "checksum offload off, segmentation offload off")
        assert summary in edge.log and summary in edge.command("status").stdout
        assert ("XDP runs in generic mode" in edge.log) == (mode == "generic")
        assert edge.status()["dataplane"]["xdp"] == mode
        assert edge.metric("device_info", xdp=mode, nic_driver=driver) == 1
        assert edge.stop() == 0


def test_run_logs_the_warnings_that_doctor_gives(start_edge, network):
    network.host.sysctl("net/ipv4/conf/eth0/forwarding", 1)
    edge = start_edge()
    for said in (edge.log, edge.command("doctor").stdout):
        assert f"`ip route add blackhole {edge.address}`" in said


def test_doctor_without_a_file_prints_a_section_that_works(start_edge, network, client):
    host = network.add_host("192.0.2.2")
    host.ip("link add aside up type veth peer name down", "route add default via 192.0.2.1")
    section = tomllib.loads(host.run(QUICEDGE, "doctor").stdout)["dataplane"]
    assert section["device"] == "eth0"
    assert client.get(start_edge(host=host, dataplane=section)).body == b"ok"


@pytest.mark.parametrize("version", [1, 2], ids="MLDv{}".format)
def test_a_snooping_switch_learns_where_to_send_neighbour_solicitations(start_edge, network, version):
    edge = start_edge(dataplane={"driver": "tap", "device": "edge0"})
    switch = network.client
    # The bridge comes later than the reports at the start, so it must ask.
    switch.ip(f"link add switch type bridge mcast_querier 1 mcast_mld_version {version} "
              "mcast_startup_query_interval 100 mcast_startup_query_count 100 "
              "mcast_query_response_interval 10",
              "link set edge0 master switch", "link set switch up")
    switch.run("bridge", "link", "set", "dev", "edge0", "mcast_flood", "off")
    wait_until(lambda: "port edge0 grp ff02::1:ff00:10" in switch.run("bridge", "mdb", "show").stdout,
               "the group")
    switch.ip(f"route replace {edge.address6} dev switch src {network.CLIENT6}")
    assert is_answered(switch, edge.address6)


def test_groups_are_reported_unasked_when_the_link_comes_up(start_edge, tmp_path_factory):
    path = tmp_path_factory.mktemp("memif") / "socket"
    start_edge(dataplane={"driver": "memif", "device": path})
    peer = MemifPeer(path)
    for _ in range(2):
        report = peer.receive_any()
        assert report[62] == 143 and ip_address(report[-16:]) == ip_address("ff02::1:ff00:10")


@pytest.mark.parametrize("driver, shared", [("af_packet", False), ("af_xdp", True)])
@pytest.mark.parametrize("family", [4, 6], ids="IPv{}".format)
def test_a_routers_too_big_lowers_the_mtu_at_once(start_edge, start_backend, network, client, family,
                                                  driver, shared):
    router, far = network.add_host("192.0.2.3", "2001:db8::3"), Namespace(network.folder)
    network.namespaces.append(far)
    router.ip(f"link add far type veth peer name eth0 netns {far.name}", "link set far up",
              "address add 198.51.100.1/24 dev far", "address add 2001:db8:1::1/64 dev far")
    far.ip("link set eth0 gso_max_segs 1 up", "address add 198.51.100.2/24 dev eth0",
           "address add 2001:db8:1::2/64 dev eth0", "route add default via 198.51.100.1",
           "route add default via 2001:db8:1::1")
    for version in ("ipv4", "ipv6"):
        router.sysctl(f"net/{version}/conf/all/forwarding", 1)

    host = network.add_host(network.EDGE, network.EDGE6) if shared else network.host
    backend = start_backend(lambda _: narrowing_response(edge, router, "far"), host=host)
    edge = start_edge(host=host, dataplane={"driver": driver, "workers": 1 if shared else 3},
                      **backend.sections)
    fetch = Client(far, client.authority, client.certificate).get(
        edge, "--quiet", "--no-pmtud", address=edge.address if family == 4 else edge.address6)
    assert fetch.body == BODY
    assert edge.metric("mtu_reductions_total") == 1


@pytest.mark.parametrize("flip, mtu, heeded", [(0, 1300, True), (1, 1300, False), (0, 1227, False)],
                         ids=["true", "another connection ID", "below QUIC's minimum"])
def test_too_big_is_checked_against_the_connection(start_edge, start_backend, network, client, flip, mtu,
                                                   heeded):
    class Claims(Relay):
        def down(self, datagram):
            if len(datagram) > 1400:
                quoted = Frame(edge.address, network.CLIENT, ports=(443, self.back.getsockname()[1]),
                               payload=datagram[:4] + bytes([datagram[4] ^ flip]) + datagram[5:])
                wire.send(Frame("192.0.2.77", edge.address, mac, protocol=ICMP,
                                payload=b"\3\4\0\0" + mtu.to_bytes(4) + bytes(quoted)[14:200]))
            super().down(datagram)

    body = os.urandom(1 << 20)
    edge = start_edge(**start_backend(body).sections)
    wire = Wire(network.client, network.host.port)
    mac = bytes.fromhex(edge.status()["dataplane"]["mac"].replace(":", ""))
    with Claims(network, edge) as relay:
        assert client.get(relay, "--quiet").body == body
    sizes = [len(datagram) for datagram in relay.received]
    assert max(sizes) > 1400
    assert (edge.metric("mtu_reductions_total") > 0) == heeded
    assert (max(sizes[-50:]) <= mtu - 28) == heeded
