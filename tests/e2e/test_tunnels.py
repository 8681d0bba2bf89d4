"""Tunnels, peers, the PROXY protocol over UDP and preferred addresses."""
import os
import re
import socket
import struct
from ipaddress import ip_address, ip_network

import pytest

from harness import wait_until
from harness.clients import Client
from harness.edge import endpoint, quicedge
from harness.frames import ICMP, Frame, Wire, answers, udp_to, unknown_version
from harness.h3 import Frames
from harness.mtu import BODY, narrowing_response
from harness.passthrough import BIG, pool, ready
from harness.racks import OUTSIDE, OUTSIDE6, SERVICE, SERVICE6, Racks
from harness.relay import Relay

SIGNATURE = b"\r\n\r\n\0\r\nQUIT\n"
IP_MTU, IPV6_MTU = 14, 24
IPIP_SOURCES = ["172.16.0.0/16", "100::/64"]
# Any short header that goes on with this is for the server with ID 1.
ROUTABLE, QUIC_LB = b"\x40\x05\x01", [{"config_id": 0, "server_id_length": 1, "nonce_length": 4}]


def proxy_header(client, port=50000, kind=2):
    source = ip_address(client)
    body = source.packed * 2 + struct.pack("!HH", port, 443)
    return SIGNATURE + struct.pack("!BBH", 0x21, (0x10 if source.version == 4 else 0x20) | kind,
                                   len(body)) + body


def mac_of(edge):
    return bytes.fromhex(edge.status()["dataplane"]["mac"].replace(":", ""))


def dropped(edge, reason):
    return edge.metric("dropped_packets_total", reason=reason)


@pytest.fixture
def racks(network, client):
    made = Racks(network)
    made.client = Client(made.outside, client.authority, client.certificate)
    return made


@pytest.fixture
def start_in_rack(racks, start_edge):
    def start(rack, dataplane={}, **sections):
        return start_edge(host=racks.add(rack), address=SERVICE, address6=SERVICE6,
                          dataplane=racks.dataplane(rack, **dataplane), **sections)
    return start


@pytest.mark.parametrize("forward, outer, driver", [
    ("gue", 0, "af_xdp"), ("gue", 1, "af_packet"), ("ipip", 0, "af_packet"), ("ipip", 1, "af_xdp")],
    ids=["GUE in IPv4", "GUE in IPv6", "IP in IPv4", "IP in IPv6"])
@pytest.mark.threads
def test_both_families_go_through_a_tunnel_to_a_backend_that_trusts_it(
        racks, start_in_rack, start_backend, forward, outer, driver):
    device = {"driver": driver, "workers": 3 if driver == "af_packet" else 1}
    backend = start_in_rack(2, device, cluster={"tunnel_from": ["10.9.9.9"]})
    origin = start_backend(BIG, host=backend.host)
    check = {"interval": "100ms", "timeout": "500ms", "fall": 1, "rise": 1}
    front = start_in_rack(1, {**device, "ipip_sources": IPIP_SOURCES}, route=[{"pool": "far"}], pool={
        "far": pool(endpoint(racks.addresses(2)[outer], 443), forward=forward, health_check=check)})
    racks.route_service_to(1)
    front.process.wait_for_log("is down")
    assert dropped(backend, "untrusted_tunnel") > 0 and backend.metric("decapsulated_packets_total") == 0

    trusted = IPIP_SOURCES if forward == "ipip" else racks.addresses(1)
    assert backend.reload(cluster={"tunnel_from": trusted}, **origin.sections)
    ready(front)
    for address in (SERVICE, SERVICE6):
        assert racks.client.get(front, "--quiet", address=address).body == BIG
    assert [request.headers["X-Forwarded-For"] for request in origin.requests] == [OUTSIDE, OUTSIDE6]
    assert front.metric("forwarded_packets_total", to="client") == 0


@pytest.mark.parametrize("forward", ["gue", "ipip"])
def test_each_client_keeps_one_outer_source_and_clients_spread(racks, start_in_rack, forward):
    server = racks.add(2)
    with server.socket(kind=socket.SOCK_RAW, protocol=17 if forward == "gue" else 4) as raw:
        front = ready(start_in_rack(1, {"ipip_sources": IPIP_SOURCES, "gue_port": 9886}, pool={
            "far": pool({"address": "10.0.2.21:443", "server_id": 1}, forward=forward,
                        quic_lb=QUIC_LB)}))
        racks.route_service_to(1)
        sources = set()
        for sender in [udp_to(racks.outside, front.address) for _ in range(20)]:
            own = set()
            for _ in range(2):
                sender.send(payload := ROUTABLE + os.urandom(40))
                packet = raw.recv(2048)
                assert packet.endswith(payload)
                assert len(packet) == len(payload) + 48 + 8 * (forward == "gue")
                own.add((ip_address(packet[12:16]), packet[20:24] if forward == "gue" else None))
            assert len(own) == 1
            sources |= own
    assert len(sources) >= 17
    for address, ports in sources:
        assert address in ip_network("10.0.1.31" if forward == "gue" else IPIP_SOURCES[0])
        assert ports is None or (ports[0] >= 0xC0 and ports[2:] == (9886).to_bytes(2))


@pytest.mark.parametrize("keys, server, mtus", [
    ({"forward": "gue"}, "[2001:db8:a2::21]:443", (1452, 1452)),
    ({"forward": "ipip"}, "10.0.2.21:443", (1480, 1480)),
    ({"proxy_protocol": True}, "10.0.2.21:443", (1472, 1468))], ids=["gue", "ipip", "proxy"])
def test_a_packet_that_no_longer_fits_gets_too_big(racks, start_in_rack, keys, server, mtus):
    racks.add(2)
    front = ready(start_in_rack(1, pool={
        "far": pool({"address": server, "server_id": 1}, quic_lb=QUIC_LB, **keys)}))
    racks.route_service_to(1)
    for address, headers, option, mtu in ((SERVICE, 28, (socket.IPPROTO_IP, IP_MTU), mtus[0]),
                                          (SERVICE6, 48, (socket.IPPROTO_IPV6, IPV6_MTU), mtus[1])):
        with udp_to(racks.outside, address) as sender:
            for size in (mtu, mtu + 1):
                sender.send(ROUTABLE.ljust(size - headers, b"x"))
            wait_until(lambda: sender.getsockopt(*option) == mtu, "the kernel to learn the MTU")
    assert front.metric("forwarded_packets_total") == dropped(front, "too_big") == 2


def test_too_big_has_a_bounded_rate(network, servers, start_edge):
    servers.host(21)
    edge = ready(start_edge(dataplane={"source_addresses": "192.0.2.31"}, pool={
        "far": pool({"address": "192.0.2.21:443", "server_id": 1}, forward="gue", quic_lb=QUIC_LB)}))
    wire = Wire(network.client, network.host.port)
    frame = bytes(Frame("192.0.2.77", edge.address, mac_of(edge), payload=ROUTABLE.ljust(1472, b"x")))
    with edge.process.stalled():
        for _ in range(5000):
            wire.send(frame)
    edge.wait_for_metric("dropped_packets_total", 5000, reason="too_big")
    assert 1000 <= edge.metric("icmp_too_big_sent_total") < 5000


@pytest.mark.parametrize("forward, server", [("gue", 0), ("ipip", 1), ("nat", 0), ("nat", 1)])
@pytest.mark.threads
def test_a_routers_too_big_reaches_the_server(racks, start_in_rack, start_edge, start_backend, forward,
                                              server):
    own = racks.addresses(2)
    if forward == "nat":
        backend = start_edge(host=racks.add(2), address=own[0], address6=own[1])
    else:
        backend = start_in_rack(2, cluster={"tunnel_from": racks.addresses(1)})
    assert backend.reload(**start_backend(lambda _: narrowing_response(backend, racks.router, "wan"),
                                          host=backend.host).sections)
    front = ready(start_in_rack(1, {"workers": 3}, route=[{"pool": "far"}],
                                pool={"far": pool(endpoint(own[server], 443), forward=forward)}))
    racks.route_service_to(1)
    for count, address in enumerate((SERVICE, SERVICE6), 1):
        racks.router.ip("link set wan mtu 1500")
        assert racks.client.get(front, "--quiet", "--no-pmtud", address=address).body == BODY
        assert backend.metric("mtu_reductions_total") == count
    assert front.metric("icmp_errors_relayed_total") >= 2


def test_an_error_goes_to_a_flows_server_and_without_a_flow_only_too_big_goes_anywhere(
        network, servers, start_edge):
    host = servers.host(21, direct=True)
    with host.socket() as behind_nat, host.socket(kind=socket.SOCK_RAW, protocol=ICMP) as direct:
        behind_nat.bind(("192.0.2.21", 8443))
        edge = ready(start_edge(dataplane={"workers": 3, "source_addresses": "192.0.2.31"}, pool={
            "nat": pool({"address": "192.0.2.21:8443", "server_id": 1}, quic_lb=QUIC_LB),
            "dsr": pool("192.0.2.21:443", forward="dsr")}), 2)
        with udp_to(network.client, edge.address) as sender:
            sender.send(ROUTABLE + bytes(40))
            behind_nat.connect(behind_nat.recvfrom(2048)[1])
        behind_nat.send(b"\x40 to a client that has gone")
        with pytest.raises(ConnectionRefusedError):
            behind_nat.recv(2048)
        assert direct.recv(2048)[20:22] == b"\3\3"

        quoted = bytes(Frame(edge.address, "198.51.100.9", ports=(443, 5000),
                             payload=bytes(1400)))[14:200]
        wire = Wire(network.client, network.host.port)
        for start in (b"\3\3\0\0\0\0\0\0", b"\3\4\0\0" + (1300).to_bytes(4)):
            wire.send(Frame("192.0.2.77", edge.address, mac_of(edge), protocol=ICMP,
                            payload=start + quoted))
        got = direct.recv(2048)
        assert (got[20:22], got[24:28], got[40:54]) == (b"\3\4", (1300).to_bytes(4), quoted[12:26])
    edge.wait_for_metric("dropped_packets_total", reason="unknown_connection")


def peers_of(racks, rack, secret, *members):
    return {"secret_file": secret, "server_id": rack,
            "peers": [{"server_id": each, "address": racks.addresses(at)[1]} for each, at in members]}


@pytest.mark.threads
def test_a_peer_forwards_uploads_and_a_migrated_client(racks, start_in_rack, start_backend, secret_file):
    edges = [start_in_rack(rack, {"workers": 2},
                           cluster=peers_of(racks, rack, secret_file("a"), (1, 1), (2, 2)))
             for rack in (1, 2)]
    origin = start_backend(host=edges[0].host)
    assert edges[0].reload(**origin.sections)
    racks.route_service_to(1)
    upload = racks.network.folder / "upload"
    upload.write_bytes(BIG[:300_000])
    fetches = [racks.client.start(edges[0], "--delay-stream=3s", f"--data={upload}", *flags,
                                  address=address)
               for address,
               flags in ((SERVICE, []), (SERVICE6, []), (SERVICE, ["--change-local-addr=2s"]))]
    wait_until(lambda: all("QUIC handshake has been confirmed" in fetch.log for fetch in fetches),
               "handshakes")
    racks.route_service_to(2)
    assert [fetch.wait().body for fetch in fetches] == [b"hello"] * 3
    assert [request.body for request in origin.requests] == [upload.read_bytes()] * 3
    assert "max_udp_payload_size=1404" in fetches[0].log and dropped(edges[1], "too_big") == 0
    assert edges[1].metric("peer_packets_total") > 0 and edges[1].metric("handshakes_total") == 0


def test_peers_forward_a_packet_once_at_most(racks, start_in_rack, secret_file):
    """Instances 1 and 2 each take the other for instance 3."""
    secret = secret_file("a")
    edges = [start_in_rack(rack, cluster=peers_of(racks, rack, secret, (3, 3 - rack)))
             for rack in (1, 2)]
    issuer = start_in_rack(3, cluster={"secret_file": secret, "server_id": 3})
    racks.route_service_to(3)
    connection = Frames(racks.client, issuer)
    assert connection.get().body == b"ok"
    racks.route_service_to(1)
    connection.open().end()
    edges[1].wait_for_metric("dropped_packets_total", reason="other_instance")
    assert edges[0].metric("peer_packets_total") > 0 and edges[1].metric("peer_packets_total") == 0


@pytest.mark.threads
def test_willing_clients_move_to_the_preferred_address(racks, start_in_rack):
    own = racks.addresses(1, 32)
    preferred = [endpoint(address, 8443) for address in own]
    edge = start_in_rack(1, {"workers": 3}, listener=[
        *({"address": endpoint(address, 443), "preferred_address": preferred}
          for address in (SERVICE, SERVICE6)),
        *({"address": address} for address in preferred)])
    racks.route_service_to(1)
    assert racks.client.get(edge, "--no-preferred-addr").body == b"ok"
    assert "ok" in racks.client.chromium(edge)
    fetches = [racks.client.start(edge, "--delay-stream=3s", address=address)
               for address in (SERVICE, SERVICE6)]
    wait_until(lambda: all(re.search(r"Path validation against path .*:8443} succeeded", fetch.log)
                           for fetch in fetches), "the clients to move")
    racks.router.ip(f"route delete {SERVICE}", f"route delete {SERVICE6}")
    assert [fetch.wait().body for fetch in fetches] == [b"ok"] * 2
    assert edge.metric("preferred_address_moves_total") >= 2


@pytest.fixture
def behind_proxy(network, start_edge, start_backend):
    def start(senders, **sections):
        host = network.add_host()
        origin = start_backend(BIG, host=host)
        listeners = [{"address": address, "udp_proxy_protocol_from": senders}
                     for address in ("192.0.2.41:443", "[2001:db8::41]:443")]
        edge = start_edge(host=host, address="192.0.2.41", dataplane={"workers": 2}, listener=listeners,
                          **{**origin.sections, **sections})
        edge.clients = lambda: [request.headers["X-Forwarded-For"] for request in origin.requests]
        return edge
    return start


@pytest.mark.parametrize("server", ["192.0.2.41:443", "[2001:db8::41]:443"])
@pytest.mark.threads
def test_behind_nat_the_proxy_protocol_gives_tokens_limits_and_logs_the_real_client(
        network, start_edge, behind_proxy, client, secret_file, server):
    secret, log = secret_file("a"), network.folder / "connections.log"
    backend = behind_proxy([network.EDGE, network.EDGE6], connection_log={"path": log}, control=True,
                           cluster={"secret_file": secret, "server_id": 1},
                           admission={"retry": "always"})
    front = ready(start_edge(
        dataplane={"workers": 2}, cluster={"secret_file": secret, "server_id": 9}, control=True,
        admission={"retry": "always"}, route=[{"pool": "edges"}],
        pool={"edges": pool({"address": server, "server_id": 1}, proxy_protocol=True, shares_secret=True,
                            health_check={"host": "example.test", "interval": "1h"})}))
    backend.wait_for_metric("handshakes_total")
    retries = backend.metric("retries_total")
    for address in (front.address, front.address6):
        assert client.get(front, "--quiet", address=address).body == BIG
    assert backend.clients() == [network.CLIENT, network.CLIENT6]
    assert front.metric("retries_total") >= 2 and backend.metric("retries_total") == retries
    wait_until(lambda: f"[{network.CLIENT6}]:" in log.read_text(), "the connection log")

    connection = Frames(client, front)
    assert connection.get().body == BIG
    listeners = backend.sections["listener"]
    assert backend.reload(listener=[{**each, "deny": [network.CLIENT6]} for each in listeners])
    fetch = client.start(front, address=front.address6)
    backend.wait_for_metric("dropped_packets_total", reason="denied")
    fetch.process.stop()
    front.upgrade()
    assert connection.get().body == BIG


def test_only_a_trusted_sender_is_believed_and_it_must_send_a_header(network, behind_proxy):
    edge = behind_proxy([network.CLIENT])
    stranger, good = network.add_host("192.0.2.5"), proxy_header("198.51.100.7")
    with udp_to(stranger, edge.address) as sender:
        sender.send(good + unknown_version(b"forged"))
        sender.send(unknown_version())
        assert answers(sender.recv(2048))
    assert edge.metric("proxied_packets_total") == 0

    with udp_to(network.client, edge.address) as sender:
        bad = [b"", good[:12] + b"\x31" + good[13:], good[:14] + b"\x0f\0", good[:14] + b"\0\4",
               b"PROXY TCP4 198.51.100.7 192.0.2.41 5 443\r\n", proxy_header("224.0.0.1"),
               proxy_header("198.51.100.7", 0), proxy_header("198.51.100.7", 53)]
        for header in bad:
            sender.send(header + unknown_version(b"refused"))
        sender.send(good)
        local = SIGNATURE + b"\x20\0\0\0"
        with_tlv = good[:14] + b"\0\x10" + good[16:] + b"\4\0\1x"
        for header in (good, proxy_header("2001:db8:9::1"), local, with_tlv):
            sender.send(header + unknown_version())
            assert answers(sender.recv(2048))
    reasons = ("proxy_header", "impossible_source", "reflection_port", "malformed_packet")
    assert [dropped(edge, reason) for reason in reasons] == [5, 2, 1, 1]


def test_a_proxied_client_that_moves_is_known_by_its_new_address(network, behind_proxy, client):
    class Proxy(Relay):
        named = "198.51.100.7"

        def up(self, datagram):
            super().up(proxy_header(self.named) + datagram)

    edge = behind_proxy([network.CLIENT])
    with Proxy(network, edge) as proxy:
        connection = Frames(client, proxy)
        assert connection.get().body == BIG
        proxy.named = "203.0.113.99"  # on the same path, which proves nothing
        assert connection.get().body == BIG
        proxy.named = "2001:db8:9::1"
        proxy.rebind()
        assert connection.get().body == BIG
        assert connection.get().body == BIG
    assert edge.clients()[:2] + edge.clients()[3:] == ["198.51.100.7"] * 2 + ["2001:db8:9::1"]


OWN = {"source_addresses": "192.0.2.31", "gateway": "192.0.2.1"}


def listing(*peers):
    return {"cluster": {"secret_file": "a.secret", "server_id": 1,
                        "peers": [{"server_id": number, "address": address}
                                  for number, address in peers]}}


@pytest.mark.parametrize("sections, message", [
    ({"pool": {"p": pool("192.0.2.21:443", forward="gue")}}, "dataplane.source_addresses"),
    ({"pool": {"p": pool("192.0.2.21:8443", forward="gue")}, "dataplane": OWN},
     "only NAT changes the port"),
    ({"pool": {"p": pool("192.0.2.21:443", forward="gue")}, "dataplane": {**OWN, "mtu": 1300}}, "1328"),
    ({"pool": {"p": pool("192.0.2.21:443", forward="dsr", proxy_protocol=True)}}, "without NAT"),
    ({"pool": {"p": pool("127.0.0.1:443", forward="dsr")}}, "a server on this host"),
    ({"pool": {"p": pool("_quic._tcp.app.test")}}, "SRV"),
    ({"pool": {"p": pool({"address": "app.test:443", "server_id": 1}, quic_lb=QUIC_LB)}},
     "its IP address"),
    ({"dataplane": {"ipip_sources": ["10.0.0.0/8", "172.16.0.0/16"]}}, "one unicast prefix"),
    ({"cluster": {"tunnel_from": "10.0.0.0/8"}}, "dataplane.source_addresses"),
    (listing((2, "192.0.2.32")), "dataplane.source_addresses"),
    ({**listing((2, "192.0.2.32")), "dataplane": {**OWN, "gateway": None}}, "dataplane.gateway"),
    ({**listing((1, "192.0.2.32")), "dataplane": OWN}, "we send from 192.0.2.31"),
    ({**listing((2, "192.0.2.32"), (2, "192.0.2.33")), "dataplane": OWN}, "another peer has this ID"),
    ({"listener": [{"address": "192.0.2.10:443", "preferred_address": "192.0.2.11:443"}]},
     "no listener has"),
])
def test_a_file_that_cannot_work_is_refused_with_the_fix(make_edge, secret_file, sections, message):
    secret_file("a")
    done = quicedge("check", "-c", make_edge(**sections).file)
    assert done.returncode == 2 and message in done.stderr
