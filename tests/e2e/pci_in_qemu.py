"""Machines that only an emulator can give us. Slow: scripts/test-pci runs it."""
import hashlib
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from harness import BUILD, QUICEDGE, ROOT, wait_until
from harness.benchmark import check_pair_tables
from harness.edge import endpoint, to_toml
from harness.frames import Frame, Wire, answers, unknown_version
from harness.guest import SLOW, Guest, make_initramfs, with_libraries

BODY = "a page through the pci driver\n" * 4000
IOMMU = ("-device", "intel-iommu,intremap=on,caching-mode=on")
VIRTIO = "virtio-net-pci,disable-legacy=on,mq=on,rss=on,vectors=8"
VIRTIO_BEHIND_IOMMU = VIRTIO + ",iommu_platform=on"
MODULES = ["vfio*", "irqbypass", "iommufd", "virtio", "virtio_ring", "virtio_pci*", "virtio_net",
           "*failover", "e1000e", "bonding", "tls", "8021q", "garp", "mrp", "stp", "llc", "9p*", "netfs",
           "fscache", "uio", "uio_pci_generic"]

# A machine is made ready by nothing but the commands that `doctor` prints.
INIT = """export PATH=/usr/bin:/bin
ip() { /usr/bin/ip "$@"; }
ip link set lo up; modprobe vfio_iommu_type1
follow_doctor() {
  "$@" quicedge doctor -c /edge.toml | tee /findings
  sed -n 's/.*to fix: *run `\\(sudo \\)\\?\\([^`]*\\)`.*/\\2/p' /findings | sh -x
}
start() {
  "$@" quicedge run -c /edge.toml & edge=$!
  until wget -qO- http://127.0.0.1:9464/ready; do sleep 1; kill -0 $edge || return; done
}
echo "guest has booted"
while read -r command; do eval "$command"; done
"""


class Machine(Guest):
    """quicedge and its file are in it, and its NIC is at 00:05.0 unless `slot` says otherwise."""

    def __init__(self, network, client, nic, dataplane, *devices, queues=1, slot="addr=5", tap="guest0",
                 **sections):
        self.network, self.client, self.tap = network, client, tap
        self.edge = SimpleNamespace(address=network.EDGE, port=443)
        self.monitor = network.folder / f"{tap}.monitor"
        sections = {
            "dataplane": {"driver": "pci", "device": "00:05.0", "workers": queues, "idle": "sleep",
                          **dataplane},
            "listener": [{"address": endpoint(a, 443)} for a in (network.EDGE, network.EDGE6)],
            "certificate": [{"chain": "chain.pem", "key": "key.pem"}],
            "route": [{"respond": {"status": 200, "body": BODY}}],
            "admin": {"address": "127.0.0.1:9464"},
            **sections,
            "process": {"control_socket": "/tmp/control"},
        }
        initramfs = make_initramfs(
            network.folder / tap, "mkdir -m 777 /tmp; chmod 644 /key.pem\n" + INIT, MODULES,
            {"chain.pem": client.certificate.chain, "key.pem": client.certificate.key,
             **with_libraries(QUICEDGE, "ip", "ethtool", "setpriv")},
            {"edge.toml": to_toml(sections)})
        # Without vnet_hdr the emulated NIC must finish the checksums, which the client then checks.
        super().__init__(
            network, initramfs, "intel_iommu=on",
            f"queues={queues}" + (",vnet_hdr=off" if queues == 1 else ""), *devices,
            "-device", f"{nic},netdev=wire,{slot},romfile=",
            "-monitor", f"unix:{self.monitor},server,nowait", tap=tap)
        self.wait_for("guest has booted")

    def metric(self, name):
        samples = self.run(f"wget -qO- http://127.0.0.1:9464/metrics | grep '^quicedge_{name}[ {{]'")
        return sum(map(float, re.findall(rf"quicedge_{name}\S* (\S+)", samples)))

    def wait_for_link(self, gauge):
        wait_until(lambda: self.metric("link_up") == gauge, "the link", SLOW)

    def serves(self, times=1):
        bodies = [self.client.get(self.edge, "--quiet", address=address).body
                  for address in (self.network.EDGE, self.network.EDGE6) * times]
        return {hashlib.sha256(body).digest()
                for body in bodies} == {hashlib.sha256(BODY.encode()).digest()}

    def answers_on_vlan(self, vlan):
        wire = Wire(self.network.client, self.tap)
        frame = Frame("192.0.2.77", self.edge.address, vlan=vlan)
        wire.send(frame.arp(1))
        frame.to_mac = wire.receive()[6:12]
        wire.send(frame)
        got = wire.receive()
        return answers(got[frame.header_size:]) and got[:18] == bytes(frame.reply())[:18]


@pytest.fixture
def boot(network, client):
    machines = []

    def start(*arguments, **options):
        machines.append(Machine(network, client, *arguments, **options))
        return machines[-1]

    yield start
    for machine in machines:
        print(machine.log)


def longest_silence(network, finished):
    """Asks for Version Negotiation again and again, and returns the longest time between answers."""
    with network.client.socket() as sender:
        sender.settimeout(0.01)
        longest, last = 0, time.monotonic()
        while not finished.wait(0.01):
            sender.sendto(unknown_version(), (network.EDGE, 443))
            try:
                sender.recv(2048)
            except TimeoutError:
                continue
            longest, last = max(longest, time.monotonic() - last), time.monotonic()
    return longest


@pytest.mark.parametrize("nic, queues, features", [
    ("e1000e", 1, "RSS off, checksum offload on, segmentation offload off, receive interrupts off"),
    (VIRTIO_BEHIND_IOMMU, 2, "RSS on"),
], ids=["e1000e", "virtio"])
def test_a_page_comes_through_an_emulated_nic(boot, network, nic, queues, features):
    guest = boot(nic, {}, *IOMMU, queues=queues)
    findings = guest.run("follow_doctor")
    assert "FAILED   driver" in findings and "FAILED   huge pages" in findings
    guest.run("quicedge doctor -c /edge.toml")
    assert 'driver = "pci"\ndevice = "0000:00:05.0"' in guest.run("quicedge doctor").replace("\r", "")
    assert features in guest.run("start")
    assert guest.serves(4)
    assert guest.answers_on_vlan(12)

    with socket.socket(socket.AF_UNIX) as monitor:
        monitor.connect(str(guest.monitor))
        for state, gauge in (("off", 0), ("on", 1)):
            monitor.sendall(f"set_link wire {state}\n".encode())
            guest.wait_for_link(gauge)
    assert guest.serves()

    guest.run("follow_doctor")  # for the new process's huge pages
    # It finds out only once it has the device that the NIC lacks the queues.
    guest.run("sed '/^.workers/s/=.*/= 9/' /edge.toml >/failing.toml")
    guest.run("echo 500 >/proc/sys/vm/nr_hugepages; quicedge run --upgrade -c /failing.toml", status=1)
    guest.wait_for("this process keeps the device")
    guest.wait_for_link(1)
    assert guest.serves()

    finished = threading.Event()
    with ThreadPoolExecutor() as threads:
        silence = threads.submit(longest_silence, network, finished)
        try:
            guest.run("quicedge run --upgrade -c /edge.toml & old=$edge edge=$!; wait $old")
            guest.wait_for_link(1)
            assert guest.serves()
        finally:
            finished.set()
    print(f"The upgrade paused the device for {silence.result():.2f} s")
    guest.run("kill -INT $edge; wait $edge")


def test_sleeping_workers_are_woken_by_each_queues_interrupt(boot):
    def counts():
        lines = guest.run("grep vfio-msix /proc/interrupts").splitlines()
        return [sum(map(int, line.split()[1:3])) for line in lines[1:]]  # the first is for the link

    guest = boot(VIRTIO_BEHIND_IOMMU, {}, *IOMMU, queues=2)
    assert "receive interrupts on" in guest.run("follow_doctor; start")
    before = counts()
    assert guest.serves(8)
    assert len(before) == 2 and all(now > then for now, then in zip(counts(), before))


def test_it_starts_from_the_numa_node_that_has_no_huge_pages(boot):
    nodes = [option for node in (0, 1) for option in (
        "-object", f"memory-backend-ram,id=memory{node},size=768M",
        "-numa", f"node,nodeid={node},cpus={node},memdev=memory{node}")]
    guest = boot("e1000e", {"device": "41:00.0", "cores": [1]}, *nodes, *IOMMU,
                 "-device", "pxb-pcie,id=socket1,bus_nr=64,numa_node=1",
                 "-device", "pcie-root-port,id=port1,bus=socket1,chassis=1", slot="bus=port1")
    assert "node1/hugepages" in guest.run("follow_doctor")
    assert guest.run("cat /sys/devices/system/node/node0/hugepages/*2048kB/nr_hugepages") == "0"
    guest.run("start taskset 1")
    assert guest.serves()


def test_without_an_iommu_it_runs_with_the_units_capabilities_and_the_drop_in(boot):
    def as_the_service(*files):
        names = [name for file in files for name in re.search(
            r"AmbientCapabilities=(.*)", (ROOT / "app/install" / file).read_text())[1].split()]
        capabilities = ",".join("+" + name.removeprefix("CAP_").lower() for name in names)
        return (f"/usr/bin/setpriv --reuid=1000 --regid=1000 --clear-groups --no-new-privs "
                f"--inh-caps={capabilities} --ambient-caps={capabilities}")

    guest = boot(VIRTIO, {}, "-smbios", "type=1,manufacturer=Amazon EC2")
    assert "The IOMMU is off" in guest.run("quicedge doctor -c /edge.toml", status=1)
    guest.run("follow_doctor")
    unit = as_the_service("quicedge.service.in")
    for command in ("doctor", "run"):
        assert "no-iommu.conf" in guest.run(f"{unit} quicedge {command} -c /edge.toml", status=1)
    log = guest.run("start " + as_the_service("quicedge.service.in", "no-iommu.conf"))
    assert "give the listener the private address" in log
    assert guest.serves()


@pytest.mark.parametrize("nic, devices", [("e1000e", IOMMU), (VIRTIO_BEHIND_IOMMU, IOMMU), (VIRTIO, ())],
                         ids=["e1000e", "virtio", "virtio without an IOMMU"])
def test_a_nic_that_is_reset_under_it_is_set_up_again_or_ends_the_process(boot, nic, devices):
    # The checks are traffic that goes on, and fills the transmit queue.
    servers = [f"192.0.2.1:{port}" for port in range(5000, 5040)]
    check = {"interval": "100ms", "timeout": "100ms"}
    guest = boot(nic, {"device": "01:00.0"}, *devices, "-device", "pcie-root-port,id=port1,chassis=1",
                 slot="bus=port1",
                 pool={"checked": {"protocol": "quic", "servers": servers, "health_check": check}},
                 route=[{"hosts": ["other.test"], "pool": "checked"}, {"respond": {"body": BODY}}])
    guest.run("follow_doctor; start")
    assert guest.serves()
    # The port above it resets its bus, and its configuration space is put back as the kernel would.
    guest.run("cd -P /sys/bus/pci/devices/0000:01:00.0; head -c 64 config >/saved; for bit in 100 0; do "
              "printf \\\\$bit | dd of=../config bs=1 seek=62 conv=notrunc; done; cat /saved >config")
    guest.wait_for("a transmit queue has been stuck")
    if not devices:  # it has given up the capabilities that open such a device
        guest.run("wait $edge", status=1)
        guest.run("start")
    guest.wait_for_link(1)
    assert guest.serves() and guest.metric("device_resets_total") == bool(devices)
    assert "libc.so" not in guest.log  # a stack trace of DPDK's


def test_af_xdp_refuses_a_bond_and_af_packet_serves_on_it(boot):
    guest = boot("e1000e", {"driver": "af_xdp", "device": "bond0"})
    guest.run("modprobe e1000e; modprobe bonding mode=1; ip link set eth0 master bond0; "
              "ip link set bond0 up")
    assert 'set driver = "af_packet"' in guest.run("quicedge run -c /edge.toml", status=1)
    assert 'driver = "af_packet"' in guest.run("quicedge doctor")
    guest.run("sed -i s/af_xdp/af_packet/ /edge.toml; start")
    assert guest.serves()


def test_af_xdp_needs_a_vlans_tag_left_in_the_frame(boot):
    guest = boot("e1000e", {"driver": "af_xdp", "device": "eth0"})
    guest.run("modprobe e1000e; modprobe 8021q; ip link set eth0 up; "
              "ip link add link eth0 name tagged up type vlan id 12; "
              "ip address add 192.0.2.2/24 dev tagged")
    assert "`ethtool -K eth0 rxvlan off`" in guest.run("quicedge run -c /edge.toml", status=1)
    guest.run("follow_doctor; start")
    assert guest.answers_on_vlan(12)


@pytest.mark.parametrize("options, mode", [("", "native"), (",ctrl_guest_offloads=off", "generic")],
                         ids=["native", "generic"])
def test_af_xdp_serves_several_queues_in_either_mode(boot, network, options, mode):
    network.client.run("ethtool", "-K", "eth0", "tx", "off")
    guest = boot(VIRTIO + options, {"driver": "af_xdp", "device": "eth0"}, queues=2)
    guest.run("modprobe virtio_pci; modprobe virtio_net; ip link set eth0 up")
    assert 'driver = "af_xdp"' in guest.run("quicedge doctor")
    log = guest.run("start")
    assert f"{mode} XDP" in log and ("XDP runs in generic mode" in log) == (mode == "generic")
    assert guest.serves(8)


def test_the_benchmark_runs_between_two_machines(boot, network):
    guests = []
    folders = ["/usr", "/etc/alternatives", ROOT, BUILD]
    shares = [option for tag, folder in enumerate(folders) for option in (
        "-virtfs", f"local,path={folder},mount_tag=t{tag},security_model=none,readonly=on")]
    # The tap spreads the flows. QEMU's own RSS is slow, and in software.
    nic = VIRTIO_BEHIND_IOMMU.replace(",rss=on", "")
    network.client.ip("link add management up type bridge")
    for number in (1, 2):
        guest = boot(
            f"{nic},mac=02:00:00:00:05:0{number}", {}, *IOMMU, *shares,
            "-netdev", f"tap,id=management,ifname=manage{number},script=no,downscript=no",
            "-device", f"e1000e,netdev=management,mac=02:00:00:00:06:0{number},addr=6,romfile=",
            queues=2, tap=f"guest{number}")
        network.client.ip(f"link set manage{number} master management up")
        guest.run(f"follow_doctor; modprobe e1000e; ip link set eth0 up; "
                  f"ip address add 198.51.100.{number}/24 dev eth0")
        guest.run("modprobe virtio_pci; modprobe 9pnet_virtio; modprobe 9p; mkdir /host; cd /host; "
                  "mkdir etc tmp run proc sys dev; ln -s usr/bin usr/lib usr/lib64 .; "
                  "ln -s /usr/lib/os-release etc; for each in proc sys dev; do "
                  "mount -o rbind /$each $each; done")
        for tag, folder in enumerate(folders):
            guest.run(f"mkdir -p /host{folder} && "
                      f"mount -t 9p -o ro,cache=loose,msize=262144 t{tag} /host{folder}")
        guests.append(guest)
    for guest, role in zip(guests, ("server", "generator")):
        guest.type(f"chroot /host {ROOT}/scripts/bench-pair --build {BUILD} {role} 198.51.100.1 "
                   "--pci 0000:00:05.0 --cores 0 1 --seconds 1 --parallel 2; echo ended with $?")
    for guest in reversed(guests):
        ended = wait_until(lambda: re.search(r"ended with (\d+)", guest.log), "the benchmark", 4 * SLOW,
                           1)
        assert ended[1] == "0"
    check_pair_tables(*(guest.log for guest in guests), workers=2)
