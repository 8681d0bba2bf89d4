"""The pci driver on emulated NICs, behind an emulated IOMMU. Slow: scripts/test-pci runs it."""
import hashlib
import re
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from harness import QUICEDGE, wait_until
from harness.edge import endpoint, to_toml
from harness.frames import unknown_version
from harness.guest import Guest, make_initramfs

BODY = "a page through the pci driver\n" * 4000

# The machine is made ready by nothing but the commands that `doctor` prints.
INIT = """ip link set lo up; modprobe vfio_iommu_type1
follow_doctor() {
  quicedge doctor -c /edge.toml | tee /findings
  sed -n 's/.*to fix: *run `\\(.*\\)`$/\\1/p' /findings | sh -x
}
follow_doctor
quicedge doctor -c /edge.toml && echo "doctor passed"
quicedge run -c /edge.toml & edge=$!
until wget -qO- http://127.0.0.1:9464/ready; do sleep 1; kill -0 $edge || poweroff -f; done
echo "edge is ready"
while read -r command; do eval "$command"; done
"""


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


@pytest.mark.parametrize("nic, workers, features", [
    ("e1000e", 1, "RSS off, checksums in the NIC"),
    ("virtio-net-pci,disable-legacy=on,iommu_platform=on,mq=on,rss=on", 2, "RSS on"),
], ids=["e1000e", "virtio"])
def test_a_page_comes_through_an_emulated_nic(network, client, certificate, tmp_path, nic, workers,
                                              features):
    edge = SimpleNamespace(address=network.EDGE, port=443)
    sections = {
        "dataplane": {"driver": "pci", "device": "00:05.0", "workers": workers, "idle": "sleep"},
        "listener": [{"address": endpoint(a, 443)} for a in (network.EDGE, network.EDGE6)],
        "certificate": [{"chain": "chain.pem", "key": "key.pem"}],
        "route": [{"respond": {"status": 200, "body": BODY}}],
        "admin": {"address": "127.0.0.1:9464"},
        "process": {"control_socket": "/control"},
    }
    libraries = re.findall(r"(/\S+) \(0x", subprocess.check_output(["ldd", QUICEDGE], text=True))
    initramfs = make_initramfs(
        tmp_path, INIT, ["vfio*", "irqbypass", "iommufd"],
        {"bin/quicedge": QUICEDGE, "chain.pem": certificate.chain, "key.pem": certificate.key,
         **{library[1:]: library for library in libraries}},
        {"edge.toml": to_toml(sections), "failing.toml": to_toml(sections) + 'user = "no-such-user"'})
    # Without vnet_hdr the emulated NIC must finish the checksums, and the client's kernel checks them.
    guest = Guest(network, initramfs, "intel_iommu=on",
                  f"queues={workers}" + (",vnet_hdr=off" if workers == 1 else ""),
                  "-device", "intel-iommu,intremap=on,caching-mode=on",
                  "-device", f"{nic},netdev=wire,addr=5,romfile=",
                  "-monitor", f"unix:{tmp_path}/monitor,server,nowait")

    def wait_for_link(gauge):
        wait_until(lambda: f"link_up {gauge}" in guest.run(
            "wget -qO- http://127.0.0.1:9464/metrics | grep '^quicedge_link_up'"), "the link")

    def is_served(address=None):
        body = client.get(edge, "--quiet", address=address).body
        return hashlib.sha256(body).digest() == hashlib.sha256(BODY.encode()).digest()

    try:
        guest.wait_for("edge is ready")
        for text in ("FAILED   driver", "FAILED   huge pages", "doctor passed", features):
            assert text in guest.log
        assert all(map(is_served, (network.EDGE, network.EDGE6) * 4))

        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.connect(str(tmp_path / "monitor"))
            for state, gauge in (("off", 0), ("on", 1)):
                monitor.sendall(f"set_link wire {state}\n".encode())
                wait_for_link(gauge)
        assert is_served()

        guest.run("follow_doctor")  # for the new process's huge pages
        guest.run("quicedge run --upgrade -c /failing.toml", status=1)
        guest.wait_for("this process keeps the device")
        wait_for_link(1)
        assert is_served()

        finished = threading.Event()
        with ThreadPoolExecutor() as threads:
            silence = threads.submit(longest_silence, network, finished)
            try:
                guest.run("quicedge run --upgrade -c /edge.toml & old=$edge edge=$!; wait $old")
                wait_for_link(1)
                assert is_served()
            finally:
                finished.set()
        print(f"The upgrade paused the device for {silence.result():.2f} s")
        guest.run("kill -INT $edge; wait $edge")
    except BaseException:
        print(guest.log)
        raise
