"""The Debian package and its unit, under systemd. Slow: scripts/test-systemd runs it."""
import os
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

from harness import ROOT, wait_until
from harness.edge import endpoint, to_toml
from harness.guest import SLOW, Guest, make_initramfs
from harness.origin import Origin
from test_upgrade import Held, holding

MODULES = ["virtio", "virtio_ring", "virtio_pci*", "virtio_blk", "ext4", "jbd2", "mbcache", "crc16",
           "crc32c_generic", "e1000"]
INIT = """modprobe -a virtio_pci virtio_blk crc32c_generic ext4 e1000
mkdir /disk; until mount /dev/vda /disk; do sleep 1; done
ip link set eth0 up; ip address add 192.0.2.10/24 dev eth0
exec switch_root /disk /lib/systemd/systemd
"""
SHELL = """[Service]
ExecStart=/bin/sh -c 'echo shell is ready; while read -r command; do eval "$$command"; done'
StandardInput=tty
TTYPath=/dev/ttyS0
Environment=SYSTEMD_PAGER= SYSTEMD_COLORS=0
"""


def make_disk(folder, sections, certificate):
    root, unpacked = folder / "root", folder / "unpacked"
    subprocess.run(["cp", "-a", os.environ["QUICEDGE_GUEST"], root], check=True)
    (root / "usr/sbin/policy-rc.d").unlink()
    (root / "etc/systemd/system/shell.service").write_text(SHELL)
    # Two versions of the same package.
    (package,) = ROOT.glob("build/package/quicedge_*.deb")
    shutil.copy(package, root / "first.deb")
    subprocess.run(["dpkg-deb", "--raw-extract", package, unpacked], check=True)
    subprocess.run(["sed", "-i", "s/^Version: .*/&+1/", unpacked / "DEBIAN/control"], check=True)
    subprocess.run(["dpkg-deb", "-Znone", "--build", unpacked, root / "second.deb"], check=True)
    (root / "given").mkdir()
    (root / "given/quicedge.toml").write_text(to_toml(sections))
    shutil.copy(certificate.chain, root / "given/chain.pem")
    shutil.copy(certificate.key, root / "given/key.pem")
    subprocess.run(["mkfs.ext4", "-q", "-d", root, folder / "disk", "1G"], check=True)
    shutil.rmtree(root)
    return Path(folder, "disk")


def test_the_life_of_the_package(network, client, certificate, tmp_path):
    edge = SimpleNamespace(address=network.EDGE, port=443)
    origin = Origin(network.client, (network.CLIENT, 0))
    origin.endpoint = endpoint(network.CLIENT, origin.port)
    disk = make_disk(tmp_path, {
        "dataplane": {"driver": "af_xdp", "device": "eth0"},
        "listener": [{"address": endpoint(edge.address, 443)}],
        "certificate": [{"chain": "chain.pem", "key": "key.pem"}],
        "admin": {"address": "127.0.0.1:9464"},
        "route": holding(origin)["route"],
        "pool": {"held": {"servers": [origin.endpoint], "idle_timeout": "10min"}},
    }, certificate)
    guest = Guest(network, make_initramfs(tmp_path, INIT, MODULES), "systemd.unit=shell.service",
                  "vnet_hdr=off", "-device", "e1000,netdev=wire,romfile=",
                  "-drive", f"file={disk},format=raw,if=virtio,cache=unsafe")
    file = "/etc/quicedge/quicedge.toml"

    def unit(name):
        return guest.run(f"systemctl show --value -p {name} quicedge")

    def is_upgraded_by(command):
        before = unit("MainPID")
        guest.run(command)
        assert unit("ActiveState") == "active" and client.get(edge).status == 200
        return unit("MainPID") != before

    try:
        guest.wait_for("shell is ready")
        guest.run("dpkg -i /first.deb && cp /given/* /etc/quicedge")
        assert unit("ActiveState") == "inactive"
        assert "the user quicedge may not read it" in guest.run(f"quicedge doctor -c {file}", status=1)
        guest.run("chgrp quicedge /etc/quicedge/key.pem && chmod 640 /etc/quicedge/key.pem")
        guest.run(f"quicedge doctor -c {file} && systemctl enable --now quicedge")
        assert client.get(edge).body == b"ok"
        held = Held(client, edge, origin)

        assert not is_upgraded_by(f"""sed -i 's/"ok"/"new"/' {file}; systemctl reload quicedge""")
        assert client.get(edge).body == b"new"
        guest.run(f"echo nonsense >>{file}; systemctl reload quicedge", status=1)
        guest.run(f"sed -i /nonsense/d {file}; quicedge trace -c {file} --for 1s")
        assert "systemctl reload" in guest.run(f"quicedge run --upgrade -c {file}", status=1)

        assert is_upgraded_by(f"sed -i s/9464/9465/ {file}; systemctl reload quicedge")
        held.check()
        assert is_upgraded_by("dpkg -i /second.deb")
        held.finish()
        assert "slower" not in guest.run("journalctl -u quicedge")

        fed = unit("WatchdogTimestampMonotonic")
        wait_until(lambda: unit("WatchdogTimestampMonotonic") != fed, "the watchdog", SLOW, pause=1)
        assert unit("NRestarts") == "0"
        guest.run(f"kill -STOP {unit('MainPID')}")
        wait_until(lambda: (unit("NRestarts"), unit("ActiveState")) == ("1", "active"), "a restart",
                   SLOW, pause=2)
        assert client.get(edge).body == b"new"

        guest.run("dpkg --purge quicedge")
        assert unit("ActiveState") == "inactive" and "xdp" not in guest.run("ip link show eth0")
    except BaseException:
        guest.run("journalctl -n 60 --no-hostname")
        print(guest.log)
        raise
    finally:
        origin.close()
