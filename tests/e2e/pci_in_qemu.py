"""The pci driver on emulated NICs, behind an emulated IOMMU. Slow: scripts/test-pci runs it."""
import hashlib
import re
import shutil
import socket
import subprocess
from types import SimpleNamespace

import pytest

from harness import PEERS, QUICEDGE, wait_until
from harness.edge import endpoint, to_toml

KERNEL = PEERS / "guest-kernel"
BODY = "a page through the pci driver\n" * 4000

# The machine is made ready by nothing but the commands that `doctor` prints.
INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev
ip link set lo up; depmod; modprobe vfio_iommu_type1
quicedge doctor -c /edge.toml | tee /findings
sed -n 's/.*to fix: *run `\\(.*\\)`$/\\1/p' /findings | sh -x
quicedge doctor -c /edge.toml && echo "doctor passed"
quicedge run -c /edge.toml & edge=$!
until wget -qO- http://127.0.0.1:9464/ready; do sleep 1; kill -0 $edge || poweroff -f; done
echo "edge is ready"
while read -r command; do eval "$command"; done
"""


def make_initramfs(folder, configuration, certificate):
    root = folder / "guest"
    for name in ("proc", "sys", "dev", "bin"):
        (root / name).mkdir(parents=True)
    libraries = re.findall(r"(/\S+) \(0x", subprocess.check_output(["ldd", QUICEDGE], text=True))
    modules = [module for pattern in ("vfio*.ko*", "irqbypass.ko*", "iommufd.ko*")
               for module in KERNEL.rglob(pattern)]
    files = {"bin/quicedge": QUICEDGE, "bin/busybox": next((PEERS / "busybox").rglob("bin/busybox")),
             "chain.pem": certificate.chain, "key.pem": certificate.key,
             **{library[1:]: library for library in libraries},
             **{str(module.relative_to(KERNEL)).removeprefix("usr/"): module for module in modules}}
    for name, source in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, root / name)
    (root / "edge.toml").write_text(to_toml(configuration))
    (root / "init").write_text(INIT)
    (root / "init").chmod(0o755)
    subprocess.run("find . | bin/busybox cpio -o -H newc >../initramfs", shell=True, cwd=root,
                   check=True, capture_output=True)
    return folder / "initramfs"


@pytest.mark.parametrize("nic, workers, features", [
    ("e1000e", 1, "RSS off, checksums in the NIC"),
    ("virtio-net-pci,disable-legacy=on,iommu_platform=on,mq=on,rss=on", 2, "RSS on"),
], ids=["e1000e", "virtio"])
def test_a_page_comes_through_an_emulated_nic(network, client, certificate, tmp_path, nic, workers,
                                              features):
    edge = SimpleNamespace(address=network.EDGE, port=443)
    initramfs = make_initramfs(tmp_path, {
        "dataplane": {"driver": "pci", "device": "00:05.0", "workers": workers, "idle": "sleep"},
        "listener": [{"address": endpoint(a, 443)} for a in (network.EDGE, network.EDGE6)],
        "certificate": [{"chain": "chain.pem", "key": "key.pem"}],
        "route": [{"respond": {"status": 200, "body": BODY}}],
        "admin": {"address": "127.0.0.1:9464"},
    }, certificate)
    # Without vnet_hdr the emulated NIC must finish the checksums, and the client's kernel checks
    # them. Nehalem is the oldest processor that quicedge runs on.
    guest = network.client.start(
        "qemu-system-x86_64", "-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot",
        "-machine", "q35,kernel-irqchip=split", "-cpu", "Nehalem", "-smp", 2, "-m", 1024,
        "-device", "intel-iommu,intremap=on,caching-mode=on",
        "-netdev", f"tap,id=wire,ifname=guest0,script=no,downscript=no,queues={workers}"
        + (",vnet_hdr=off" if workers == 1 else ""),
        "-device", f"{nic},netdev=wire,addr=5,romfile=",
        "-monitor", f"unix:{tmp_path}/monitor,server,nowait",
        "-kernel", next(KERNEL.glob("boot/vmlinuz-*")), "-initrd", initramfs,
        "-append", "console=ttyS0 quiet panic=-1 intel_iommu=on", stdin=subprocess.PIPE)

    def in_guest(command):
        start = len(guest.log)
        guest.stdin.write(f"{command}; echo finished $?\n".encode())
        guest.stdin.flush()
        return wait_until(lambda: re.search(r"(?s).*finished \d+", guest.log[start:]), command)[0]

    def metrics():
        return in_guest("wget -qO- http://127.0.0.1:9464/metrics | grep -E '^\\w*(link_up|busy)'")

    try:
        wait_until(lambda: "guest0" in network.client.run("ip", "link").stdout, "QEMU's tap")
        network.client.ip("link set guest0 master eth0 up")
        wait_until(lambda: "edge is ready" in guest.log or guest.poll() is not None, timeout=300)
        for text in ("FAILED   driver", "FAILED   huge pages", "doctor passed", features):
            assert text in guest.log
        for address in (network.EDGE, network.EDGE6) * 4:
            body = client.get(edge, "--quiet", address=address).body
            assert hashlib.sha256(body).digest() == hashlib.sha256(BODY.encode()).digest()

        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.connect(str(tmp_path / "monitor"))
            for state, gauge in (("off", 0), ("on", 1)):
                monitor.sendall(f"set_link wire {state}\n".encode())
                wait_until(lambda: f"link_up {gauge}" in metrics(), f"the link to be {state}")
        assert client.get(edge).status == 200
        assert "finished 0" in in_guest("kill -INT $edge; wait $edge")
    finally:
        print(guest.log)
