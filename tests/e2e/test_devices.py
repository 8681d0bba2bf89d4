"""The drivers under real clients, beside the host's own traffic, and when things are wrong."""
import hashlib
import os
import random
import shutil
import signal
import socket
import tempfile
from pathlib import Path

import pytest

from harness import QUICEDGE, wait_until
from harness.edge import endpoint
from harness.frames import Frame, MemifPeer, answers, is_answered, udp_to, unknown_version

DEVICES = [pytest.param({"driver": driver, "workers": workers}, id=driver)
           for driver, workers in (("af_packet", 2), ("af_xdp", 1), ("tap", 3))]
SHARING = ["af_packet", "af_xdp"]
UDP_SEGMENT = 103


def has_xdp_program(namespace):
    return "prog/xdp" in namespace.run("ip", "link", "show", "eth0").stdout


@pytest.mark.parametrize("dataplane", DEVICES)
def test_a_download_arrives_intact_over_ipv4_and_ipv6(start_edge, start_backend, network, client,
                                                      dataplane):
    # More frames than the buffer pool holds, so that every buffer goes round.
    body = random.Random(1).randbytes(16 << 20)
    backend = start_backend(body, host=network.client if dataplane["driver"] == "tap" else None)
    edge = start_edge(dataplane=dataplane, **backend.sections)
    for address in (edge.address, edge.address6):
        network.client.run("ping", "-c1", address)
        got = client.get(edge, "--quiet", address=address).body
        assert hashlib.sha256(got).digest() == hashlib.sha256(body).digest()
    assert edge.metric("dropped_packets_total", reason="transmit_queue_full") == 0
    assert edge.metric("device_frames_total", direction="transmit") > 2 * len(body) / 1500

    libraries = Path(f"/proc/{edge.process.pid}/maps").read_text()
    assert "librte_" not in libraries and "libcrypto.so.3" not in libraries
    assert "EAL" not in edge.log and "qdisc" not in edge.log


@pytest.mark.parametrize("dataplane", DEVICES)
def test_a_batch_from_a_client_on_the_same_machine_arrives_as_its_datagrams(start_edge, network,
                                                                            dataplane):
    network.client.ip(f"link set {network.host.port} gso_max_segs 65535")
    edge = start_edge(dataplane=dataplane)
    ids = [b"client-%d" % i for i in range(5)]
    with udp_to(network.client, edge.address) as sender:
        sender.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 1200)
        sender.send(b"".join(map(unknown_version, ids)))
        assert all(answers(sender.recv(2048), dcid) for dcid in ids)


@pytest.mark.threads
def test_three_workers_share_a_tap_device(start_edge, client):
    edge = start_edge(dataplane={"driver": "tap", "workers": 3})
    fetches = [client.start(edge) for _ in range(12)]
    assert [fetch.wait().body for fetch in fetches] == [b"ok"] * 12
    for _ in range(60):
        assert is_answered(client.namespace, edge.address)
    assert all(edge.metric("worker_busy_seconds_total", worker=i) > 0 for i in range(3))


def test_a_tap_device_keeps_its_mac_over_a_restart_and_leaves_with_the_edge(make_edge, network):
    edge, macs = make_edge(dataplane={"driver": "tap", "device": "edge0"}), []
    for _ in range(2):
        assert is_answered(network.client, edge.start().address)
        macs.append(network.client.run("ip", "neighbour", "show", edge.address).stdout.split()[4])
        assert macs[-1] not in network.client.run("ip", "link", "show", "edge0").stdout
        assert edge.stop() == 0
        assert "edge0" not in network.client.run("ip", "link").stdout
    assert macs[0] == macs[1]


@pytest.mark.parametrize("driver", SHARING)
def test_every_reply_comes_from_the_listener_that_the_client_sent_to(start_edge, client, driver):
    listeners = [("192.0.2.10", 443), ("192.0.2.11", 443), ("192.0.2.11", 8443),
                 ("2001:db8::10", 443), ("2001:db8::1:11", 853)]
    edge = start_edge(dataplane={"driver": driver},
                      listener=[{"address": endpoint(*listener)} for listener in listeners])
    for edge.address, edge.port in listeners:
        assert is_answered(client.namespace, edge.address, edge.port)
        assert client.get(edge).body == b"ok"  # its socket is connected too


@pytest.mark.parametrize("driver", SHARING)
def test_the_host_keeps_tcp_ping_and_other_udp_on_an_address_that_it_shares(start_edge, network,
                                                                            client, driver):
    host = network.add_host(network.EDGE, network.EDGE6)
    edge = start_edge(host=host, dataplane={"driver": driver})
    for family, address in ((socket.AF_INET, edge.address), (socket.AF_INET6, edge.address6)):
        with (host.socket(family, socket.SOCK_STREAM) as server, host.socket(family) as other,
              network.client.socket(family, socket.SOCK_STREAM) as tcp):
            server.bind((address, 443))
            server.listen()
            other.bind((address, 444))
            tcp.connect((address, 443))
            assert client.get(edge, address=address).body == b"ok"
            tcp.sendall(b"over TCP")
            assert server.accept()[0].recv(99) == b"over TCP"
            udp_to(network.client, address, 444).send(b"for the host")
            assert other.recv(99) == b"for the host"
        assert "2 received, 0%" in network.client.run("ping", "-c2", "-i0.05", address).stdout

    counters = host.run("nstat", "-asz", "IcmpOutDestUnreachs", "Icmp6OutDestUnreachs").stdout
    assert [line.split()[1] for line in counters.splitlines()[1:]] == ["0", "0"]


@pytest.mark.parametrize("driver, capabilities", [
    ("af_packet", "+net_raw,+ipc_lock"), ("af_xdp", "+net_raw,+ipc_lock,+net_admin,+bpf,+perfmon")])
def test_the_documented_capabilities_suffice_and_the_interface_stays_as_it_was(make_edge, network,
                                                                               driver, capabilities):
    network.host.ip("link set eth0 promisc on")
    edge = make_edge(dataplane={"driver": driver})
    process = network.host.start("setpriv", f"--bounding-set=-all,+dac_override,{capabilities}",
                                 QUICEDGE, "run", "-c", edge.file)
    process.wait_for_log("Ready")
    assert is_answered(network.client, edge.address)
    assert "PROMISC" in network.host.run("ip", "link", "show", "eth0").stdout


def test_the_xdp_program_is_gone_after_an_exit_and_after_a_crash(make_edge, network, client):
    edge = make_edge(dataplane={"driver": "af_xdp"})
    edge.start()
    assert has_xdp_program(network.host)
    assert edge.process.stop(signal.SIGKILL) == -signal.SIGKILL
    assert not has_xdp_program(network.host)
    assert client.get(edge.start()).body == b"ok"
    assert edge.stop() == 0
    assert not has_xdp_program(network.host)


def test_af_xdp_works_on_a_device_without_native_xdp(start_edge, network, client):
    network.host.ip("link add bridge0 up type bridge mcast_snooping 0", "link set eth0 master bridge0")
    network.client.run("ethtool", "-K", "eth0", "tx", "off")
    edge = start_edge(dataplane={"driver": "af_xdp", "device": "bridge0"})
    assert "xdpgeneric" in network.host.run("ip", "link", "show", "bridge0").stdout
    assert client.get(edge).body == b"ok"


def test_memif_serves_each_queue_and_outlives_its_peers_and_a_crash(make_edge, tmp_path_factory):
    path = tmp_path_factory.mktemp("memif") / "socket"
    edge = make_edge(dataplane={"driver": "memif", "device": path, "workers": 2})
    edge.start().process.stop(signal.SIGKILL)
    edge.start()
    for _ in range(5):
        wait_until(lambda: edge.metric("link_up") == 0, "the link to be down")
        peer = MemifPeer(path, queues=2)
        assert edge.metric("link_up") == 1
        frame = Frame("192.0.2.77", edge.address)
        peer.send(frame.arp(1))
        frame.to_mac = peer.receive()[6:12]
        for queue in range(2):
            peer.send(frame, queue)
            got = peer.receive(queue)
            assert answers(got[42:]) and got == bytes(frame.reply(payload=got[42:]))
        for _ in range(200):  # so that it leaves in the middle of a burst
            peer.send(frame.but(payload=b"?"))
        peer.close()


@pytest.mark.parametrize("dataplane", DEVICES)
def test_a_download_outlives_a_link_that_goes_down_and_up(start_edge, start_backend, network, client,
                                                          dataplane):
    body = random.Random(2).randbytes(1 << 20)

    def cut_the_link_and_answer(_):
        namespace.ip(f"link set {name} down")
        return body

    is_tap = dataplane["driver"] == "tap"
    backend = start_backend(cut_the_link_and_answer, host=network.client if is_tap else None)
    edge = start_edge(dataplane=dataplane, **backend.sections)
    ends = [(edge.host, edge.sections["dataplane"]["device"]), (network.client, network.host.port)]
    for namespace, name in ends[:1] if is_tap else ends:
        fetch = client.start(edge, "--quiet")
        wait_until(lambda: edge.metric("link_up") == 0, "the link to be down")
        if is_tap:  # the other drivers take a frame, and let the kernel drop it
            edge.wait_for_metric("dropped_packets_total", reason="transmit_queue_full")
        namespace.ip(f"link set {name} up")
        if is_tap:
            namespace.ip(f"route replace {edge.address} dev {name} src {network.CLIENT}")
        assert hashlib.sha256(fetch.wait().body).digest() == hashlib.sha256(body).digest()
        assert edge.metric("link_up") == 1


@pytest.mark.parametrize("dataplane", DEVICES)
def test_a_stalled_edge_finds_a_backlog_waiting_and_counts_what_overflowed(start_edge, network,
                                                                           dataplane):
    edge = start_edge(dataplane={**dataplane, "workers": 1})
    with udp_to(network.client, edge.address, 444) as sender:
        assert is_answered(network.client, edge.address)
        with edge.process.stalled():
            for _ in range(10000):
                sender.send(bytes(1200))
    wait_until(lambda: edge.metric("dropped_packets_total", reason="other_port")
               + edge.metric("device_dropped_frames_total") >= 10000, "every frame to be counted")
    assert 2000 <= edge.metric("dropped_packets_total", reason="other_port") < 10000
    assert is_answered(network.client, edge.address)


def test_idle_workers_sleep_and_spinning_ones_stay_on_their_cores(start_edge, network, client):
    def threads(edge, field):
        statuses = [(task / "status").read_text()
                    for task in Path(f"/proc/{edge.process.pid}/task").iterdir()]
        return [status.split(f"\n{field}:")[1].split()[0] for status in statuses if "worker-" in status]

    edge = start_edge(dataplane={"workers": 2})
    wait_until(lambda: threads(edge, "State") == ["S", "S"], "both workers to sleep")
    assert edge.stop() == 0

    core = max(os.sched_getaffinity(0))
    edge = start_edge(dataplane={"cores": [core], "idle": "spin"})
    assert client.get(edge).body == b"ok"
    assert (threads(edge, "Cpus_allowed_list"), threads(edge, "State")) == ([str(core)], ["R"])


def refusal(edge, *prefix):
    done = edge.host.run(*prefix, QUICEDGE, "run", "-c", edge.file, check=False)
    assert done.returncode == 1
    (sentence,) = [line for line in (done.stdout + done.stderr).splitlines() if "warning" not in line]
    return sentence


def doctor(edge, *prefix):
    return edge.host.run(*prefix, QUICEDGE, "doctor", "-c", edge.file, check=False)


def test_run_and_doctor_report_the_same_problem_and_fix(make_edge, network):
    network.host.ip("link add down0 type veth peer name small0", "link set small0 mtu 1000 up")
    unprivileged = ["setpriv", "--bounding-set=-net_admin,-net_raw"]
    for dataplane, prefix, fault, fix in [
        ({"device": "eth7"}, [], "no interface named eth7", "set device to one of eth0"),
        ({"device": "lo"}, [], "not an Ethernet interface", "set device to"),
        ({"device": "down0"}, [], "down0 is down", "`ip link set down0 up`"),
        ({"device": "small0"}, [], "MTU of small0", "`ip link set small0 mtu 1280`"),
        ({"driver": "af_xdp", "workers": 2}, [], "count of eth0 is 1", "set workers = 1"),
        ({"driver": "tap", "workers": 17}, [], "at most 16 queues", "set workers = 16"),
        ({"driver": "tap", "device": "eth0"}, [], "not a tap interface", "choose a new name"),
        ({"driver": "pci", "device": "ffff:ff:1f.7"}, [], "no PCI device", "lspci"),
        ({"driver": "memif", "device": "/nowhere/edge.sock"}, [], "cannot be created",
         "install -d"),
        ({"cores": [1023]}, [], "no core 1023", "choose cores among"),
        ({}, unprivileged, "needs CAP_NET_RAW", "grant"),
        ({"driver": "tap"}, unprivileged, "needs CAP_NET_ADMIN", "grant"),
    ]:
        edge = make_edge(dataplane=dataplane)
        sentence, report = refusal(edge, *prefix), doctor(edge, *prefix)
        assert fault in sentence and fix in sentence
        assert fault in report.stdout and fix in report.stdout and report.returncode == 1

    report = doctor(make_edge())
    assert report.returncode == 0 and "to fix" not in report.stdout


def test_a_second_edge_on_the_same_device_fails_and_leaves_the_first_running(start_edge, make_edge,
                                                                             network, client):
    owner = network.add_host("192.0.2.12")
    for options, fault in [
        ({"dataplane": {"driver": "af_xdp"}}, "already has an XDP program"),
        ({"host": owner, "address": "192.0.2.12"}, "is bound to UDP 192.0.2.12:443"),
        ({"dataplane": {"driver": "tap", "device": "edge0"}}, "edge0 is in use"),
    ]:
        first = start_edge(**options)
        assert fault in refusal(make_edge(**options))
        assert client.get(first).body == b"ok"
        assert first.stop() == 0


@pytest.mark.parametrize("fault, hint", [
    ("port", "is bound to UDP"), ("source", "The host owns"), ("nat", "has no source address")])
def test_doctor_and_run_agree(make_edge, network, fault, hint):
    host = network.add_host(network.EDGE, network.EDGE6)
    edge = make_edge(
        host=host, dataplane={"source_addresses": [network.EDGE]} if fault == "source" else None,
        address="192.0.2.11" if fault == "source" else None,
        **({"route": [{"pool": "a"}], "pool": {"a": {"protocol": "quic", "servers": ["192.0.2.21:443"]}}}
           if fault == "nat" else {}))
    with host.socket() as other:
        other.bind((network.EDGE, 443 if fault == "port" else 444))
        doctor, run = edge.command("doctor"), edge.command("run")
    assert (doctor.returncode, run.returncode) == (1, 1) and hint in doctor.stdout and hint in run.stderr


def test_a_key_that_the_services_user_cannot_read_is_named_with_the_fix(make_edge, certificate):
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        chain, key = (shutil.copy(file, folder) for file in (certificate.chain, certificate.key))
        edge = make_edge(certificate=[{"chain": chain, "key": key}], process={"user": "nobody"})
        file = shutil.copy(edge.file, folder)
        doctor = edge.host.run(QUICEDGE, "doctor", "-c", file, check=False)
        check = edge.host.run("setpriv", "--reuid=nobody", shutil.copy(QUICEDGE, folder), "check", "-c",
                              file, check=False)
    for said in (doctor.stdout, check.stderr):
        assert "the user nobody may not read it" in said and f"chmod g+r {key}" in said
    assert (doctor.returncode, check.returncode) == (1, 2)
