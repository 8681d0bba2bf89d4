"""Our tunnels and PROXY headers, as Linux and tshark read them. scripts/test-tunnels runs it."""
import re
import socket
import subprocess

import pytest

from harness import PEERS, ROOT, wait_until
from harness.captures import pcap
from harness.clients import Client
from harness.edge import endpoint
from harness.frames import udp_to
from harness.guest import Guest, make_initramfs, with_libraries
from harness.passthrough import BIG, pool, ready
from harness.racks import OUTSIDE, OUTSIDE6, SERVICE, SERVICE6, Racks

MODULES = ["e1000e", "ipip", "sit", "ip_tunnel", "ip6_tunnel", "tunnel[46]", "fou", "fou6",
           "*udp_tunnel"]
INIT = """export PATH=/usr/bin:/bin
ip() { /usr/bin/ip "$@"; }
modprobe e1000e; ip link set lo up; echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad; ip link set eth0 up
ip address add 192.0.2.21/24 dev eth0; ip route add default via 192.0.2.1
ip address add 2001:db8::21/64 dev eth0; ip route add default via 2001:db8::1
echo "guest has booted"
while read -r command; do eval "$command"; done
"""
IPIP_SOURCES = ["172.16.0.0/16", "100::/64"]


def test_linux_unwraps_each_tunnel(network, start_edge, authority, certificate, monkeypatch):
    racks = Racks(network)
    client = Client(racks.outside, authority, certificate)
    manual = (ROOT / "docs/tunnels.md").read_text()
    setup = re.search(r"(?s)### A Linux server.*?```sh\n(.*?)```", manual)[1]
    libraries = PEERS / "gtlsserver/usr/lib/x86_64-linux-gnu"
    (network.folder / "big").write_bytes(BIG[:300_000])
    monkeypatch.setenv("LD_LIBRARY_PATH", str(libraries))
    files = {"chain.pem": certificate.chain, "key.pem": certificate.key,
             "www/big": network.folder / "big",
             **with_libraries("ip", PEERS / "gtlsserver/usr/sbin/gtlsserver")}
    guest = Guest(network, make_initramfs(network.folder, INIT, MODULES, files, {"setup": setup}), "",
                  "vnet_hdr=off", "-device", "e1000e,netdev=wire,romfile=")
    guest.wait_for("guest has booted")
    guest.run("(set -e; . /setup)")
    for address in (SERVICE, SERVICE6):
        guest.run(f"LD_LIBRARY_PATH={libraries} gtlsserver -q -d /www {address} 443 "
                  "/key.pem /chain.pem & :")
    guest.run("until [ $(netstat -uln | grep -c :443) = 2 ]; do sleep 1; done")

    front = start_edge(host=racks.add(1), address=SERVICE, address6=SERVICE6,
                       dataplane=racks.dataplane(1, ipip_sources=IPIP_SOURCES))
    racks.route_service_to(1)
    for forward in ("gue", "ipip"):
        for server in ("192.0.2.21", "2001:db8::21"):
            name = f"{forward}-{server}"
            check = {"interval": "200ms", "timeout": "5s", "rise": 1}
            assert front.reload(route=[{"pool": name}], pool={
                name: pool(endpoint(server, 443), forward=forward, health_check=check)})
            wait_until(lambda: (front.status()["backends"][0]["last_check"] or {}).get("passed"), name)
            for address in (SERVICE, SERVICE6):
                assert client.get(front, "/big", "--quiet", address=address).body == BIG[:300_000], name
    assert front.metric("forwarded_packets_total", to="client") == 0


@pytest.mark.parametrize("outer", [0, 1], ids=["over IPv4", "over IPv6"])
@pytest.mark.parametrize("inner", [0, 1], ids=["IPv4", "IPv6"])
@pytest.mark.parametrize("method", ["gue", "ipip", "proxy"])
def test_tshark_reads_them_as_we_mean_them(network, start_edge, method, inner, outer):
    racks = Racks(network)
    server = racks.add(2)
    keys = {"proxy_protocol": True} if method == "proxy" else {"forward": method}
    lb = [{"config_id": 0, "server_id_length": 1, "nonce_length": 4}]
    front = ready(start_edge(
        host=racks.add(1), address=SERVICE, address6=SERVICE6, dataplane=racks.dataplane(1),
        pool={"far": pool({"address": endpoint(racks.addresses(2, 21)[outer], 443), "server_id": 1},
                          quic_lb=lb, **keys)}))
    racks.route_service_to(1)
    payload = b"\x40\x05\x01 a datagram of an odd size"
    source, service = (OUTSIDE, OUTSIDE6)[inner], (front.address, front.address6)[inner]
    with server.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3)) as tap, \
            udp_to(racks.outside, service) as sender:
        sender.send(payload)
        port = str(sender.getsockname()[1])
        while not (packet := tap.recv(2048)).endswith(payload):
            pass
    (network.folder / "one.pcap").write_bytes(pcap([packet]))

    def tshark(*fields):
        return subprocess.check_output(
            ["tshark", "-n", "-r", network.folder / "one.pcap", "-d", "udp.port==6080,ip",
             "-o", "udp.check_checksum:true", "-o", "ip.check_checksum:true",
             "-o", "udp.try_heuristic_first:true", "-T", "fields", "-E", "aggregator= ",
             *(word for field in fields for word in ("-e", field))], text=True).split()

    names = ("ip", "ipv6")
    (layers,) = tshark("frame.protocols")
    if method == "proxy":
        assert f"{names[outer]}:udp:proxy" in layers
        addresses = (f"proxy.{end}.ipv{(4, 6)[inner]}" for end in ("src", "dst"))
        assert tshark(*addresses, "proxy.srcport", "proxy.dstport") == [source, service, port, "443"]
    else:
        carrier = names[outer] + (":udp" if method == "gue" else "")
        assert re.match(rf"raw:{carrier}:(ip:)?{names[inner]}:udp", layers)
        assert tshark(f"{names[outer]}.src")[0] == racks.addresses(1)[outer]
        fields = (f"{names[inner]}.src", f"{names[inner]}.dst", "udp.srcport", "udp.dstport")
        assert [tshark(field)[-1] for field in fields] == [source, service, port, "443"]
    absent = ["3"] if method == "gue" and outer == 0 else []  # 1 is a good checksum
    assert [status
            for status in tshark("udp.checksum.status", "ip.checksum.status") if status != "1"] == absent
